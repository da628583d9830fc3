"""From time stamps to a sampling period, and the places where sampling broke off.

Stamps are often printed with few digits, so that even sampling looks uneven and stamps repeat. A
stretch counts as even if one straight line passes within rounding, and a little jitter, of them
all. Stamps that are only a little uneven are taken as they are; others need resampling.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import uniform_filter1d

from koopman_gym.errors import InputError
from koopman_gym.values import Array, Mask

_JITTER = 0.2  # Of a period
_NEARLY_EVEN = 0.05  # Of a period: the RMS deviation of steps that can be used as they are
_LONGEST_BRIDGE = 3.5  # In periods; a longer step among uneven ones is a gap.
_WINDOW = 24  # Samples over which rounding averages out


@dataclass(frozen=True, eq=False)
class Sampling:
    """`linked[k]` says whether sample k + 1 came one period after sample k; or if `is_uneven`,
    soon enough to interpolate. No such step is off by more than the share `worst`, and rounding."""

    dt: float
    linked: Mask
    worst: float = 0.0
    is_uneven: bool = False


def find_sampling(times: Array, linked: Mask) -> Sampling:
    """`linked` says which neighbours belong to one episode, as far as is known so far."""
    steps = np.append(np.diff(times), np.nan)
    linked = linked & np.isfinite(steps)
    forwards, backwards = steps[linked & (steps > 0)], (steps[linked] < 0).sum()
    # Time starts again with each episode. But if its steps also scatter, this is no time at all.
    if len(forwards) <= backwards or (
        len(forwards) < 4 * backwards and forwards.std() > 2 * _JITTER * forwards.mean()
    ):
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
    # Early stamps may have more decimals than late ones, and so another rhythm.
    regular = _recurs(odd) or _recurs(odd & (rounding > rounding[linked].max() / 2))
    if not regular and odd.sum() < 0.2 * linked.sum() and (steps[linked] == 0).sum() < 5:
        rounding = np.where(rounding > _JITTER * dt, 0.0, rounding)
    for _ in range(2):
        even = linked & (np.abs(steps - dt) <= np.maximum(1.001 * rounding, 2 * _JITTER * dt))
        dt = float(steps[even].mean()) if even.any() else dt
    if even.sum() < 0.75 * linked.sum():
        return _with_lost_rows(steps, linked) or _uneven(steps, linked)
    deviations = np.maximum(np.abs(steps / dt - 1) - 1.001 * rounding / dt, 0)

    pending, moment, weight, drifts = _stretches(even), 0.0, 0.0, False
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
            if np.sqrt(np.mean(deviations[even] ** 2)) > _NEARLY_EVEN:
                return _uneven(steps, linked)
            drifts = True
        else:
            moment, weight = moment + float(index @ stamps), weight + float(index @ index)
    period = dt if drifts or not weight else moment / weight
    return Sampling(float(f"{period:.7g}"), even, float(deviations[even].max(initial=0)))


def resampled(times: Array, values: Array, n: int, dt: float) -> Iterator[Array]:
    """Episodes on even steps. The first n columns are states, and the others held inputs, which
    are averaged over each new step. A row with a missing value stays a break."""
    is_new = np.append(np.diff(times) > 0, True)
    times, values = times[is_new], values[is_new]
    has_states = np.isfinite(values[:, :n]).all(axis=1)
    is_whole = np.isfinite(values).all(axis=1)
    if (is_missing := ~has_states | ~np.append(is_whole[:-1], True)).any():
        yield np.full((is_missing.sum(), values.shape[1]), np.nan)  # They are counted later.
    for first, last in _stretches(is_whole[:-1] & has_states[1:]):
        old, rows = times[first : last + 1] - times[first], values[first : last + 1]
        new = dt * np.arange(int(old[-1] / dt) + 1)
        states = PchipInterpolator(old, rows[:, :n])(new)
        areas = np.cumsum(rows[:-1, n:] * np.diff(old)[:, None], axis=0)
        sums = [np.interp(new, old, np.append(0, area)) for area in areas.T]
        inputs = np.diff(np.reshape(sums, (-1, len(new))), append=np.nan).T / dt
        yield np.hstack([states, inputs])


def _with_lost_rows(steps: Array, linked: Mask) -> Sampling | None:
    """Where so many rows are lost that long steps are common, but all are whole periods."""
    periods = steps / np.quantile(steps[linked & (steps > 0)], 0.1)
    if (np.abs(periods - np.maximum(np.round(periods), 1))[linked] < _JITTER / 2).mean() < 0.95:
        return None
    even = linked & (np.abs(periods - 1) < _JITTER)
    return Sampling(float(f"{steps[even].mean():.7g}"), even)


def _recurs(odd: Mask) -> bool:
    spacing = np.diff(np.flatnonzero(odd))
    return len(spacing) >= 4 and bool(np.quantile(spacing, 0.9) <= np.quantile(spacing, 0.1) + 2)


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


def _uneven(steps: Array, linked: Mask) -> Sampling:
    near = linked & (steps <= _LONGEST_BRIDGE * np.median(steps[linked & (steps > 0)]))
    dt = float(f"{steps[near].mean():.4g}")
    return Sampling(dt, near, float(np.abs(steps[near] / dt - 1).max()), is_uneven=True)
