"""From time stamps to a sampling period, and the places where sampling broke off.

Stamps are often printed with few digits, so that even sampling looks uneven and stamps repeat. A
stretch counts as even if one straight line passes within rounding, and a little jitter, of them
all.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from koopman_gym.errors import InputError
from koopman_gym.values import Array, Mask

_JITTER = 0.2  # Of a period
_WINDOW = 24  # Samples over which rounding averages out


@dataclass(frozen=True, eq=False)
class Sampling:
    """`linked[k]` says whether sample k + 1 came one period after sample k."""

    dt: float
    linked: Mask


def find_sampling(times: Array, linked: Mask) -> Sampling:
    """`linked` says which neighbours belong to one episode, as far as is known so far."""
    steps = np.append(np.diff(times), np.nan)
    linked = linked & np.isfinite(steps)
    if not (steps[linked] > 0).sum() > (steps[linked] < 0).sum():
        raise InputError(
            "Time does not advance from row to row. Sort the rows, or give dt instead."
        )
    linked &= steps >= 0
    rounding = _rounding(times)
    rounding = np.fmax(rounding, np.roll(rounding, -1))
    dt = float(np.median(steps[linked & (steps > 0)]))
    odd = linked & (np.abs(steps - dt) > 1e-3 * dt)
    # A stamp of 0.1 among steps of 0.1 is exact, and a step of 0.2 a gap, unless such steps recur
    # as regularly as rounding makes them.
    spacing = np.diff(np.flatnonzero(odd))
    regular = len(spacing) >= 4 and np.quantile(spacing, 0.9) <= np.quantile(spacing, 0.1) + 2
    if not regular and odd.sum() < 0.2 * linked.sum() and (steps[linked] == 0).sum() < 5:
        rounding = np.where(rounding > _JITTER * dt, 0.0, rounding)
    for _ in range(2):
        even = linked & (np.abs(steps - dt) <= np.maximum(1.001 * rounding, 2 * _JITTER * dt))
        dt = float(steps[even].mean()) if even.any() else dt
    if even.sum() < 0.75 * linked.sum():
        raise _uneven(steps[linked])

    pending, moment, weight = _stretches(even), 0.0, 0.0
    while pending:
        first, last = pending.pop()
        index = np.arange(last - first + 1) - (last - first) / 2
        stamps, slack = times[first : last + 1] - times[first], rounding[first : last + 1]
        slope = index @ stamps / (index @ index)
        drift = stamps - stamps.mean() - slope * index
        hidden = _hidden_gap(drift, slack, dt)
        if hidden is not None:
            even[first + hidden - 3 : first + hidden + 3] = False
            pending += [(first + a, first + b) for a, b in _stretches(even[first:last])]
        elif (np.abs(drift) > 0.6 * slack.max() + 1.5 * _JITTER * dt).any():
            raise _uneven(steps[linked])
        else:
            moment, weight = moment + float(index @ stamps), weight + float(index @ index)
    return Sampling(float(f"{moment / weight if weight else dt:.7g}"), even)


def _stretches(linked: Mask) -> list[tuple[int, int]]:
    """The first and last sample of each unbroken stretch."""
    edges = np.flatnonzero(np.diff(linked, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def _hidden_gap(drift: Array, rounding: Array, dt: float) -> int | None:
    """Where stamps too coarse to show one lost sample all shift by a period."""
    if len(drift) <= 2 * _WINDOW:
        return None
    level, half = uniform_filter1d(drift, _WINDOW), _WINDOW // 2
    jumps = (level[_WINDOW + half : -half] - level[half : -_WINDOW - half]) * (
        rounding[_WINDOW:-_WINDOW] > dt / 2
    )
    return (
        int(jumps.argmax()) + _WINDOW if jumps.max() > max(0.7 * dt, 0.3 * rounding.max()) else None
    )


def _rounding(times: Array) -> Array:
    """The size of each stamp's last digit, whether decimals or significant digits were fixed."""
    values = np.nan_to_num(np.abs(times))
    leading = 10.0 ** np.floor(np.log10(np.maximum(values, 1e-30)))
    units = np.spacing(
        values.astype(np.float32) if (values == values.astype(np.float32)).all() else values
    ).astype(float)
    for scale in (np.ones(len(values)), leading):
        for digits in range(12):
            shifted = values / scale * 10**digits
            if np.abs(shifted - np.round(shifted)).max() < 1e-4:
                units = np.maximum(units, scale / 10**digits)
                break
    return np.asarray(units)


def _uneven(steps: Array) -> InputError:
    low, high = np.quantile(steps, [0.05, 0.95])
    return InputError(
        f"The sampling is uneven: most steps lie between {low:.4g} and {high:.4g}, which rounding "
        "does "
        "not explain. Resample to even steps; or, if only the stamps are wrong, give dt instead."
    )
