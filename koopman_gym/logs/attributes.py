"""What an HDF5 dataset's attributes say of its numbers, by the CF conventions of netCDF."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, brief
from koopman_gym.logs.times import stated_unit

# As in "ms", "[ms]", "0.1 s" and "milliseconds since 2024-03-01"
_UNIT = re.compile(
    r"[\[(]?(?P<factor>\d*\.?\d+(?:e[-+]?\d+)?)?[\s*]*(?P<name>[^\W\d_]+)\.?[\])]?"
    r"(?P<origin>\s+(?:since|after|from|ref|@)\s.*)?",
    re.IGNORECASE,
)
_PACKING = {"scale_factor": 1, "add_offset": 0}
# Programs differ on whether these multiply or divide, and in which order.
_OTHER_PACKING = {
    **dict.fromkeys(("scale", "scaling_factor", "gain", "slope", "conversion"), 1),
    **dict.fromkeys(("offset", "intercept"), 0),
}


def text(attribute: Any) -> str:
    """From text, bytes or an array of one of these."""
    if isinstance(attribute, np.ndarray) and attribute.size == 1:
        attribute = attribute.item()
    if isinstance(attribute, bytes):
        try:
            attribute = attribute.decode()
        except UnicodeDecodeError:
            attribute = attribute.decode("latin-1")
    # h5py escapes the bytes of text that is not UTF-8, and this is Latin-1's micro sign.
    return attribute.replace("\udcb5", "\u00b5").strip() if isinstance(attribute, str) else ""


def of_dataset(dataset: Any) -> dict[str, Any]:
    """The attributes that bear on the numbers, in lower case."""
    masks = ("_fillvalue", "fill_value", "missing_value", "valid_min", "valid_max", "valid_range")
    known = {"unit", "units", "_unsigned", *masks, *_PACKING, *_OTHER_PACKING}
    found = {key.lower(): dataset.attrs[key] for key in dataset.attrs if key.lower() in known}
    # What was never written reads as this. netCDF gives it no attribute, and bytes need it as data.
    if dataset.dtype.kind in "fiu" and dataset.dtype.itemsize > 1 and dataset.fillvalue:
        found.setdefault("_fillvalue", dataset.fillvalue)
    return found


def of_field(attributes: Mapping[str, Any], index: int, count: int) -> dict[str, Any]:
    """For a field of a compound dataset, whose attributes may have an entry for each field."""
    found = {}
    for key, value in attributes.items():
        if np.shape(value) == (count,) and key != "valid_range":
            found[key] = value[index]
        elif key in _PACKING:  # Nothing says which fields it is for, so it is refused if read.
            found[key] = np.repeat(value, count)
        elif key not in ("unit", "units"):
            found[key] = value
    return found


def titled(name: str, attributes: Mapping[str, Any]) -> str:
    """With the unit, as a column's title would have it."""
    unit = _unit(attributes)
    return f"{name} ({unit['name']})" if unit else name


def unpacked(stored: Any, attributes: Mapping[str, Any], name: str) -> Any:
    """stored * scale_factor + add_offset, and NaN where a value is marked as missing or invalid."""
    if stored.dtype.kind not in "fiu":
        return stored

    def numbers(key: str, count: int | None = None, default: Any = ()) -> Any:
        return _numbers(attributes.get(key, default), count, f"{name}: its attribute {key}")

    for key, neutral in _OTHER_PACKING.items():
        value = np.asarray(attributes.get(key, neutral))
        if value.dtype.kind in "fiu" and (value != neutral).any():
            warnings.warn(
                f"{name}: its attribute {key} = {brief(value.tolist())} is not applied. If it "
                "should be, save it as scale_factor or add_offset.",
                stacklevel=2,
            )
    unit = _unit(attributes)
    marks = [numbers(key) for key in ("_fillvalue", "fill_value", "missing_value")]
    if unit and unit["origin"]:
        marks.append(np.array([np.iinfo(np.int64).min]))  # NumPy's "not a time"
    is_unsigned = text(attributes.get("_unsigned")).lower() == "true" and stored.dtype.kind == "i"

    def as_stored(given: Any) -> Any:
        if stored.dtype.kind == "f":  # 1e20 in float32 is not 1e20.
            with np.errstate(over="ignore"):
                return given.astype(stored.dtype)
        if is_unsigned:
            return np.where(given < 0, given + 2.0 ** (8 * stored.dtype.itemsize), given)
        return given

    raw = as_stored(stored)
    values = raw
    if not attributes.keys().isdisjoint(_PACKING):
        scale, offset = (float(numbers(key, 1, neutral)[0]) for key, neutral in _PACKING.items())
        values = raw.astype(np.float64) * scale + offset
    is_missing = np.zeros(stored.shape, dtype=bool)
    for mark in marks:
        is_missing |= np.isin(raw, as_stored(mark))
    for key, sides in (("valid_min", [-1]), ("valid_max", [1]), ("valid_range", [-1, 1])):
        if key not in attributes:
            continue
        for side, end in zip(sides, numbers(key, len(sides)), strict=True):
            # The range of packed whole numbers is meant to be packed too, but often is not.
            is_unpacked = end.dtype.kind == "f" and stored.dtype.kind != "f"
            seen, limit = (values, end) if is_unpacked else (raw, as_stored(end))
            is_missing |= seen > limit if side > 0 else seen < limit
    if unit and unit["factor"]:
        values = values * np.float64(unit["factor"])
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


def _unit(attributes: Mapping[str, Any]) -> re.Match[str] | None:
    """A unit of one word. Only a time's is converted, so only that may have a factor."""
    unit = _UNIT.fullmatch(text(attributes.get("units", attributes.get("unit"))))
    return None if unit and unit["factor"] and not stated_unit("time", unit["name"]) else unit


def _numbers(attribute: Any, count: int | None, label: str) -> Any:
    found = np.ravel(attribute)
    try:
        if found.dtype.kind not in "fiu":
            found = np.array([float(text(entry)) for entry in found])
        if count in (None, found.size):
            return found
    except ValueError:
        if count is None:  # A mark such as "n/a" matches no number.
            return np.array([])
    raise InputError(
        f"{label} must be {'two numbers' if count == 2 else 'one number, for one signal'}, got "
        f"{brief(np.asarray(attribute).tolist())}. Correct it, or save the plain values."
    )
