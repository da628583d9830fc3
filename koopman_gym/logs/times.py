"""Which column is the time, and what its numbers count."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from koopman_gym.values import Array

_SECONDS = {
    "nanoseconds": (1e-9, "ns|nsecs?|nanos|nanosec(?:ond)?s?"),
    "microseconds": (1e-6, "[u\u03bc]s|[u\u03bc]secs?|micros|microsec(?:ond)?s?"),
    "milliseconds": (1e-3, "ms|msecs?|millis|millisec(?:ond)?s?"),
    "seconds": (1.0, "s|secs?|seconds?"),
    "minutes": (60.0, "mins?|minutes?"),
    "hours": (3600.0, "h|hrs?|hours?"),
    "days": (86400.0, "d|days?"),
}
_NAMES = ("t", "time", "time[ _]?stamp", "date[ _]?time", "elapsed(?:[ _]?time)?", "tout")
_UNIT = "|".join(spellings for _, spellings in _SECONDS.values())
_SUFFIX = rf"(?:\s*[(\[].*[)\]]|[\s_/,-]+(?:in[ _])?(?:{_UNIT}))?"
_DAY_NUMBERS = ((36_500, 55_000), (730_000, 749_000))  # From 2000 to 2050
_LONGEST_IN_DAYS = 0.05
_EPOCHS = (0.9e9, 4.2e9)  # In seconds since 1970: from 1998 to 2103


def guess_time(titles: Sequence[str]) -> int | None:
    """The place of the title that is likeliest to be the time's, if any is."""
    ranks = []
    for place, title in enumerate(titles):
        for rank, name in enumerate(_NAMES):
            glued = f"|{name}(?:{_UNIT})" * (len(name) > 1)  # As in TimeMs
            if not re.fullmatch(name + _SUFFIX + glued, _folded(title)):
                continue
            # A capital T is as often a temperature.
            if not (name == "t" and title.strip().startswith("T")):
                ranks.append((rank, place))
            elif title.strip() == "T" or stated_unit(title):
                ranks.append((len(_NAMES), place))
    return min(ranks)[1] if ranks else None


def stated_unit(title: str, below: str = "") -> str | None:
    """From a column's title, or from the cell below it in a row of units."""
    words = re.findall(r"[^\W\d_]+", _folded(f"{title} {below}"))
    if len(words) == 1 and len(words[0]) < 3:  # A column that is called h or d states nothing.
        return None
    for word in reversed(words[len(words) > 1 :]):
        for unit, (_, spellings) in _SECONDS.items():
            if re.fullmatch(f"(?:time(?:stamp)?)?(?:{spellings})", word):
                return unit
    return None


def epoch_unit(times: Array) -> str | None:
    """The unit in which these stamps are recent dates counted from 1970, if there is one."""
    known = times[np.isfinite(times)]
    for unit, (size, _) in _SECONDS.items() if len(known) else ():
        if size <= 1 and _EPOCHS[0] < known.min() * size and known.max() * size < _EPOCHS[1]:
            return unit
    return None


def may_be_day_numbers(times: Array, step: float) -> bool:
    """Whether these could be recent dates as a spreadsheet or MATLAB counts them, in days."""
    first = np.nanmin(times)
    return step < _LONGEST_IN_DAYS and any(low < first < high for low, high in _DAY_NUMBERS)


def seconds_in(unit: str | None) -> float:
    return _SECONDS[unit or "seconds"][0]


def _folded(title: str) -> str:
    return unicodedata.normalize("NFKC", title).casefold().strip().strip("#%'\" ")
