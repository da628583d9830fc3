"""Tables with named columns, such as pandas' and Polars', known by their attributes alone."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.logs.episodes import Clock


def identifier(header: str) -> str:
    """`Force (N)` becomes `Force_N`, which an equation can hold."""
    text = unicodedata.normalize("NFKC", header)
    name = text if text.isidentifier() else re.sub(r"\W+", "_", text).strip("_")
    return name if name.isidentifier() else f"x_{name}"


def column_names(value: Any) -> list[str] | None:
    """Those of a DataFrame, or a Series' own; None for anything else, or for mere positions."""
    labels = list(value.columns) if hasattr(value, "columns") else [getattr(value, "name", None)]
    if not labels or not all(isinstance(label, str) and label for label in labels):
        return None
    return [identifier(str(label)) for label in labels]


def in_order(value: Any, names: Sequence[str], label: str) -> Any:
    """A DataFrame's columns of these names. With none of them, it is taken as it stands."""
    found = column_names(value)
    is_row = found is None and hasattr(value, "iloc") and value.ndim == 1
    if is_row and (entries := column_names(value.to_frame().T)):
        return in_order(value.to_frame().T, names, label) if set(entries) & set(names) else value
    if found is None or set(found).isdisjoint(names):
        return value
    if any(found.count(name) != 1 for name in names):
        raise InputError(
            f"{label} has the columns {', '.join(found)}, and needs one each of "
            f"{', '.join(names)}. Rename them, or pass a plain array in that order."
        )
    if not hasattr(value, "columns"):
        return value
    labels = list(value.columns)
    return np.column_stack([_numbers(value[labels[found.index(name)]]) for name in names])


def matched(value: Any, given: Sequence[str] | None, label: str) -> tuple[Any, list[str] | None]:
    """Episodes with their columns in one order, and those columns' names if they have any.

    Names that are `given` pick columns if the first episode has them all; else they rename them.
    """
    is_list = isinstance(value, list | tuple)
    parts = list(value) if is_list else [value]
    names = next(filter(None, map(column_names, parts)), None)
    if names is None:
        return value, None
    if given is not None and not isinstance(given, str) and set(given) <= set(names):
        names = list(given)
    for index, part in enumerate(parts):
        found, place = column_names(part), f"{label}[{index}]" if is_list else label
        # A single column cannot be mistaken for another, whatever it is called.
        if found and set(found).isdisjoint(names) and len(names) > 1:
            raise InputError(
                f"{place} has the columns {', '.join(found)}, but the first episode has "
                f"{', '.join(names)}. Give them the same names."
            )
        parts[index] = in_order(part, names, place)
    return parts if is_list else parts[0], names


def index_clock(value: Any) -> Clock | None:
    """A pandas index of times or numbers; None for any other, and for one that labels groups."""
    if not hasattr(value, "iloc") or len(value) < 3:
        return None
    index, kind = value.index, getattr(value.index.dtype, "kind", "O")
    if kind in "mM":
        seconds = np.asarray((index - index.min()).total_seconds(), dtype=float)
        return Clock(seconds, "seconds", is_index=True)
    if kind not in "iuf":
        return None
    stamps = index.to_numpy(dtype=float, na_value=np.nan)
    return None if (np.diff(stamps) == 0).mean() > 0.5 else Clock(stamps, is_index=True)


def _numbers(column: Any) -> Any:
    """Switches count as 0 and 1, and pandas' own kind of missing value as NaN."""
    if getattr(column.dtype, "kind", "") in tuple("biuf") and hasattr(column, "iloc"):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(column)
