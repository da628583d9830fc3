"""Columns of text as numbers, and date-times as seconds."""

import datetime
import functools
import re
import warnings
from typing import Any

import dateutil.parser
import numpy as np

from koopman_gym.errors import InputError, brief
from koopman_gym.identification.files.delimited import TEXT, Table
from koopman_gym.values import Array

_MISSING = {
    "",
    "-",
    "--",
    "?",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "nat",
    "null",
    "none",
    "\u2014",
    "\u2013",
}
_SPELLING = str.maketrans(
    {"\u2212": "-", "\u2013": "-"} | dict.fromkeys("\u00a0\u202f\u2009\u200b'\u2019")
)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, group in (".,", ",.")
}
_CLOCK = re.compile(
    r"(?:T|\b)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\b\.?)?", re.IGNORECASE
)
_DATE = re.compile(r"\d:\d\d|\d[-/.]\d+[-/.]\d|\d.*[a-z]{3}.*\d|[a-z]{3}.*\d.*\d{4}", re.IGNORECASE)


def decimal_mark(table: Table, names: list[str]) -> str:
    """A file has one: whichever its numbers leave no doubt about."""
    doubtful = None
    commas = {
        name: np.flatnonzero(np.strings.find(table.columns[name], ",") >= 0) for name in names
    }
    if not any(map(len, commas.values())):
        return "."
    for name in names:
        for row, cell in enumerate(table.columns[name]):
            point, comma = _number(cell, "."), _number(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            if "," in cell and point is not None:
                doubtful = doubtful or f"Line {table.lines[row]}, column {name}: {cell!r}"
    if doubtful and table.separator != ";":
        raise InputError(
            f"{doubtful} may have a decimal comma or a thousands separator. Save the file with "
            "decimal points and no thousands separators."
        )
    return ","


def numbers(table: Table, name: str, mark: str) -> Array:
    """NaN where a value is missing."""
    cells = table.columns[name]
    if mark == "." or not (np.strings.find(cells, ".") >= 0).any():
        plain = np.strings.replace(cells, ",", ".") if mark == "," else cells
        try:
            return np.asarray(
                np.where(plain == "", np.array("nan", TEXT), plain).astype(np.float64)
            )
        except ValueError:
            pass
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        if (value := _number(cell, mark)) is None:
            raise InputError(
                f"Line {table.lines[row]}, column {name}: {brief(cell)} is text, not a number"
                f"{' with a decimal comma' * (mark == ',')}. Correct it, or leave the cell empty."
            )
        values[row] = value
    return values


def is_units_row(row: Any) -> bool:
    filled = [cell for cell in row if cell.lower() not in _MISSING]
    return bool(filled) and all(_is_text(cell) and not _DATE.search(cell) for cell in filled)


def holds_dates(cells: Any) -> bool:
    first = next((cell for cell in cells if cell.lower() not in _MISSING), "")
    return bool(_DATE.search(first)) and _is_text(first)


def seconds(table: Table, name: str) -> Array:
    """Since the first stamp. 01/02 is read whichever way gives the more regular steps."""
    days: list[str | None] = []
    clocks = np.full(len(table.lines), np.nan)
    for row, cell in enumerate(table.columns[name]):
        clock = _CLOCK.search(cell) if len(cell) < 100 else None
        days.append(
            None
            if cell.lower() in _MISSING
            else cell.replace(clock[0], " 00:00 ", 1)
            if clock
            else cell
        )
        hours, minutes, rest, half = clock.groups() if clock else ("0", "0", None, None)
        hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
        clocks[row] = 3600 * hour + 60 * int(minutes) + float((rest or "0").replace(",", "."))

    readings: list[Array] = []
    failure = 0
    for day_first in (False, True):
        midnights = [np.nan if day is None else _midnight(day, day_first) for day in days]
        if None in midnights:
            failure = max(failure, midnights.index(None))
            continue
        stamps = np.array(midnights, dtype=float)
        first = int(np.argmax(np.isfinite(stamps)))
        readings.append(np.round(stamps - stamps[first] + (clocks - np.floor(clocks[first])), 9))
    if not readings:
        raise InputError(
            f"Line {table.lines[failure]}, column {name}: {brief(table.columns[name][failure])} is "
            "not a date or a time. Write it as 2024-03-01 12:00:00, or give seconds."
        )
    return min(readings, key=lambda times: float(np.nansum(np.abs(np.diff(times)))))


def _is_text(cell: str) -> bool:
    return _number(cell, ".") is None and _number(cell, ",") is None


def _number(cell: str, mark: str) -> float | None:
    text = (
        cell.translate(_SPELLING)
        .replace("\uff0e", ".")
        .replace("\uff0d", "-")
        .strip()
        .removeprefix("=")
        .strip('"')
    )
    if text.lower() in _MISSING:
        return np.nan
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(text):
        text = text.replace(other, "").replace(" ", "")
    try:
        return None if other in text else float(text.replace(",", "."))
    except ValueError:
        return None


@functools.lru_cache(maxsize=4096)
def _midnight(day: str, day_first: bool) -> float | None:
    day_first &= not re.match(r"\s*\d{4}", day)  # Nobody writes year, day, month.
    try:
        with warnings.catch_warnings(action="ignore"):  # An unknown zone cancels in differences.
            moment = dateutil.parser.parse(
                day, dayfirst=day_first, default=datetime.datetime(2000, 1, 1)
            )
        return float(moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp())
    except (ValueError, OverflowError):
        return None
