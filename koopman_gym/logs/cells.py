"""Columns of text as numbers, and date-times as seconds."""

import datetime
import functools
import re
import warnings
from typing import Any, NamedTuple

import dateutil.parser
import numpy as np

from koopman_gym.errors import InputError, brief
from koopman_gym.logs.delimited import TEXT, Table
from koopman_gym.values import Array

UNCALCULATED = "(a formula with no stored value)"  # Stands for such a cell of a workbook

_DASHES = {"-", "--", "\u2013", "\u2014"}
_MISSING = {"", "?", "na", "n/a", "#n/a", "nan", "nat", "null", "none", *_DASHES}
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
_ZONE = re.compile(
    r"\s*(?P<name>(?i:z|utc|gmt)|MSK|MES?Z|(?!OCT|SAT|SEPT)[A-Z]{1,4}T)?(?![A-Za-z])"
    r"\s*(?:(?P<sign>[-+\u2212])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?(?![\d./-]))?"
    r"(?P<region>\s*(?:[\[(][^\])]*[\])]|[A-Za-z]+/[\w/+-]+))?"
)
_DAY = 86400
_HOUR = 3600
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
    check_calculated(table, name)
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        if (value := _number(cell, mark)) is None:
            raise InputError(
                f"Line {table.lines[row]}, column {name}: {brief(cell)} is text, not a number"
                f"{' with a decimal comma' * (mark == ',')}. Correct it, or leave the cell empty."
            )
        values[row] = value
    return values


def check_calculated(table: Table, name: str) -> None:
    if len(rows := np.flatnonzero(table.columns[name] == UNCALCULATED)):
        raise InputError(
            f"Line {table.lines[rows[0]]}, column {name} is a formula with no stored value: the "
            "program that wrote the workbook did not calculate it. Open it in Excel or "
            "LibreOffice, recalculate and save it; or write values in place of formulas."
        )


def is_units_row(row: Any) -> bool:
    if UNCALCULATED in row:
        return False
    filled = [cell for cell in row if cell.lower() not in _MISSING]
    return bool(filled) and all(_is_text(cell) and not _DATE.search(cell) for cell in filled)


def holds_dates(cells: Any) -> bool:
    first = next((cell for cell in cells if cell.lower() not in _MISSING), "")
    return bool(_DATE.search(first)) and _is_text(first)


def seconds(table: Table, name: str) -> Array:
    """Since the first stamp. 01/02 is read whichever way gives the more regular steps."""
    check_calculated(table, name)
    parts = [_stamp(cell) for cell in table.columns[name]]
    days, clocks = [part.day for part in parts], np.array([part.clock for part in parts])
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
    times = min(readings, key=lambda times: float(np.nansum(np.abs(np.diff(times)))))
    return _without_clock_changes(times, parts)


class _Stamp(NamedTuple):
    """`clock` is in seconds, less any offset. `zone` is a name that came with no offset."""

    day: str | None
    clock: float = 0.0
    zone: str = ""


def _stamp(cell: str) -> _Stamp:
    if cell.lower() in _MISSING:
        return _Stamp(None)
    if len(cell) > 100 or (clock := _CLOCK.search(cell)) is None:
        return _Stamp(cell)
    hours, minutes, rest, half = clock.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    time = _HOUR * hour + 60 * int(minutes) + float((rest or "0").replace(",", "."))
    zone = _ZONE.match(cell, clock.end())
    day = f"{cell[: clock.start()]} 00:00 {cell[(zone or clock).end() :]}"
    if not (zone and zone["sign"]):
        return _Stamp(day, time, zone[0].strip() if zone else "")
    offset = _HOUR * int(zone["hours"]) + 60 * int(zone["minutes"] or 0)
    return _Stamp(day, time - offset if zone["sign"] == "+" else time + offset)


def _without_clock_changes(times: Array, parts: list[_Stamp]) -> Array:
    """Zones' names are ambiguous, so a change of zone is known by its jump of whole half hours.
    A clock with no date starts again at midnight."""
    steps, zones = np.diff(times), np.array([part.zone for part in parts])
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    excess = np.nan_to_num(steps - usual)
    jumps = np.round(excess / (_HOUR / 2)) * (_HOUR / 2)
    is_region = np.strings.find(zones[1:], "/") >= 0
    is_change = (zones[1:] != zones[:-1]) & (np.abs(jumps) <= 14 * _HOUR)
    is_change |= is_region & (np.abs(jumps) == _HOUR) & (usual < _HOUR)
    if all((part.day or "00:00").strip() == "00:00" for part in parts):
        is_change |= jumps == -_DAY
    return np.asarray(times - np.append(0, np.cumsum(jumps * is_change)))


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
        with warnings.catch_warnings(action="ignore"):  # Of a zone that stands apart from the clock
            moment = dateutil.parser.parse(
                day, dayfirst=day_first, default=datetime.datetime(2000, 1, 1)
            )
        return float(moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp())
    except (ValueError, OverflowError):
        return None
