"""A table of measurements as episodes with one sampling period."""

import itertools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, counted
from koopman_gym.logs import times
from koopman_gym.logs.sampling import Sampling, find_sampling, resampled
from koopman_gym.values import Array, Mask

_SAME_PERIOD = 0.01  # The share by which two periods may differ
_NOTICEABLE = 0.01  # Of a period; how far a step may be off without a note
_COARSE = 5  # Fewer repeated stamps than this are not those of rounding.


@dataclass(frozen=True, eq=False)
class Content:
    """Columns of equal length. `stamps` count the `unit` that the file states, if it does."""

    states: dict[str, Array]
    inputs: dict[str, Array]
    stamps: Array | None = None
    unit: str | None = None
    labels: Any = None


def is_same_period(first: float, second: float) -> bool:
    return abs(first - second) <= _SAME_PERIOD * first


def cut(content: Content, dt: float | None, place: str) -> tuple[list[Array], float | None]:
    """Episodes of the states beside the inputs, and their period in seconds.

    A given `dt` is taken to be the period, but the stamps still say where rows are missing.
    """
    values = np.column_stack([*content.states.values(), *content.inputs.values()])
    if len(values) < 2:
        raise InputError(f"Too few samples: {counted(len(values), 'row')}. Record more.")
    stamps, linked = content.stamps, np.arange(len(values)) < len(values) - 1
    if content.labels is not None:
        order, linked = _by_label(content.labels)
        values, stamps = values[order], None if stamps is None else stamps[order]
    if stamps is None:
        return _split(values, linked), dt

    def note(text: str) -> None:
        warnings.warn(f"{place}: {text}", stacklevel=3)

    stamps = np.where(np.isfinite(stamps), stamps, np.nan)
    stamps, values, linked = _without_instants(stamps, values, linked, len(content.states))
    try:
        sampling = find_sampling(stamps, linked)
    except InputError:
        if dt is None:
            raise
        note("time does not advance from row to row, so any gaps in it go unseen.")
        return _split(values, linked), dt
    values[np.isnan(stamps)] = np.nan
    timed = np.isfinite(stamps + np.roll(stamps, -1))
    if gaps := int((linked & timed & ~sampling.linked).sum()):
        note(f"time jumps at {counted(gaps, 'row')}; a new episode starts there.")
    unit = content.unit or times.epoch_unit(stamps)
    period = float(f"{sampling.dt * times.seconds_in(unit):.7g}")
    if dt is None and unit not in (None, "seconds"):
        note(f"the time counts {unit}{' since 1970' * (not content.unit)}; dt is in seconds.")
    if dt is None and unit is None and times.may_be_day_numbers(stamps, period):
        note(f"the time may count days; dt = {period:g} is in its unit. If so, title it t (days).")
    if dt is not None and not is_same_period(dt, period):
        note(
            f"the time steps by {period:g}{' s' * bool(unit)}, but the given dt of {dt:g} is used."
        )
    is_resampled = sampling.is_uneven and dt is None
    if sampling.is_uneven or sampling.worst > _NOTICEABLE:
        note(_unevenness(sampling, is_resampled))
    if not is_resampled:
        return _split(values, sampling.linked), dt or period
    n, parts = len(content.states), _split(np.column_stack([stamps, values]), sampling.linked)
    pieces = (resampled(part[:, 0], part[:, 1:], n, sampling.dt) for part in parts)
    return list(itertools.chain(*pieces)), period


def _without_instants(
    stamps: Array, values: Array, linked: Mask, n: int
) -> tuple[Array, Array, Mask]:
    """Loggers write a step as two rows with one stamp: the old input, and the new. The first row
    goes, as it lasts no time; but if it opens an episode, it stands for the sample before."""
    steps = np.append(np.diff(stamps), np.nan)
    repeats, advances = linked & (steps == 0), linked & (steps > 0)
    switches = np.append((np.abs(np.diff(values[:, n:], axis=0)) > 0).any(axis=1), False)
    instants = repeats & switches
    # Stamps that repeat for want of digits do so whether an input switches or not.
    is_coarse = repeats.sum() >= _COARSE and 2 * (advances & switches).sum() > advances.sum()
    if is_coarse or 2 * instants.sum() <= repeats.sum() or not advances.any():
        return stamps, values, linked
    period = np.median(steps[advances])
    opens = instants & ~np.roll(linked & (steps >= 0) & (steps < 1.5 * period), 1)
    kept = opens | ~instants
    return (stamps - period * opens)[kept], values[kept], linked[kept]


def _unevenness(sampling: Sampling, is_resampled: bool) -> str:
    outcome = (
        "They were resampled to even steps, which smooths them a little. If only the stamps are "
        "wrong, give dt."
        if is_resampled
        else "They are used as they are, as even steps."
    )
    return f"the samples are uneven, by up to {sampling.worst:.0%} of a step. {outcome}"


def _by_label(cells: Any) -> tuple[Any, Mask]:
    """The order that puts each episode's rows together, and which of those then lead on."""
    labels = cells.astype(np.dtypes.StringDType())
    named = np.maximum.accumulate(np.where(np.isin(labels, ["", "nan"]), 0, np.arange(len(labels))))
    _, firsts, group = np.unique(labels[named], return_index=True, return_inverse=True)
    order = np.argsort(firsts[group], kind="stable")  # Episodes may be interleaved.
    return order, np.append(np.diff(group[order]) == 0, False)


def _split(values: Array, linked: Mask) -> list[Array]:
    return np.split(values, np.flatnonzero(~linked[:-1]) + 1)
