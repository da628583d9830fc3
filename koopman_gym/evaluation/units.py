"""Gaps and durations as people read them."""

import math

RESOLUTION = 1e-5  # Below this, a gap is integration error, and its sign means nothing.
_LARGEST = 100_000  # Per cent. A larger gap tells only what a crash or a runaway is charged.


def percent(share: float, unit: str = " %") -> str:
    """For a share that can be truly 0, such as that of the steps at a limit."""
    return f"0{unit}" if share == 0 else gap(share, unit)


def gap(share: float, unit: str = " %") -> str:
    if math.isnan(share):
        return "n/a"
    if abs(share) < RESOLUTION:
        return f"<{100 * RESOLUTION:g}{unit}"
    value = 100 * share
    if abs(value) >= _LARGEST:
        return (f">{_LARGEST}" if value > 0 else f"<-{_LARGEST}") + unit
    return (f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}") + unit


def score(value: float) -> str:
    return "n/a" if math.isnan(value) else f"{value:.3f}"


def interval(ends: tuple[float, float]) -> str:
    low, high = ends
    if math.isnan(low) and math.isnan(high):
        return "n/a"
    if abs(low) < RESOLUTION and abs(high) < RESOLUTION:
        return gap(0)
    if 100 * low >= _LARGEST:
        return gap(low)
    return f"{percent(low, '')} to {percent(high)}"


def duration(seconds: float) -> str:
    for unit, size in (("min", 60.0), ("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} us"
