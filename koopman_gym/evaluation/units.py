"""Gaps and durations as people read them."""

import math

_RESOLUTION = 1e-8  # Below this, a gap is integration error, and its sign means nothing.


def percent(share: float, unit: str = " %") -> str:
    if math.isnan(share):
        return "n/a"
    if 0 < abs(share) < _RESOLUTION:
        return f"<{100 * _RESOLUTION:g}{unit}"
    value = 100 * share
    return (f"{value:.0f}" if 1000 <= abs(value) < 1e5 else f"{value:.3g}") + unit


def interval(ends: tuple[float, float]) -> str:
    return f"{percent(ends[0], '')} to {percent(ends[1])}"


def duration(seconds: float) -> str:
    for unit, size in (("min", 60.0), ("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} us"
