"""A log, from a file or from Python, as episodes with one sampling period."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, counted
from koopman_gym.logs import times
from koopman_gym.logs.sampling import Sampling, find_sampling, resampled
from koopman_gym.values import Array, Mask, whole_number

MAX_COLUMNS = 500

_SAME_PERIOD = 0.01  # The share by which two periods may differ
_NOTICEABLE = 0.01  # Of a period; how far a step may be off without a note
_COARSE = 5  # Fewer repeated stamps than this are not those of rounding.
_NO_TIME = (
    "does not advance, or is out of order. The rows are used as they stand, so any gaps go unseen. "
    "If it is the time, sort them."
)
_NO_GAPS = " If no row is missing, pass `frame.reset_index(drop=True)`."


@dataclass(frozen=True, eq=False)
class Clock:
    """A time for each row, in the `unit` that the log states, if it does.

    A DataFrame's index may only count rows. So it shows gaps, but never gives the period.
    """

    stamps: Array
    unit: str | None = None
    is_index: bool = False


@dataclass(frozen=True, eq=False)
class Log:
    """`values` has a row a sample: the states, then the inputs. NaN marks a missing value. `labels`
    say which episode each row belongs to."""

    values: Array
    state_names: list[str]
    input_names: list[str]
    clock: Clock | None = None
    labels: Any = None


@dataclass(frozen=True, eq=False)
class Episodes:
    """For each episode, states (k, n) and inputs (k, m). `dt` is None if nothing gave a period."""

    states: list[Array]
    inputs: list[Array]
    dt: float | None
    state_names: list[str]
    input_names: list[str]


def check_columns(n: int, m: int) -> None:
    whole_number(n, "The number of states (columns; a row is a sample)", 1, MAX_COLUMNS)
    whole_number(m, "The number of inputs (columns; a row is a sample)", 0, MAX_COLUMNS)


def is_same_period(first: float, second: float) -> bool:
    return abs(first - second) <= _SAME_PERIOD * first


def joined(parts: Sequence[Episodes]) -> Episodes:
    """With the period and the names of the longest."""
    return replace(
        max(parts, key=lambda part: sum(map(len, part.states))),
        states=[x for part in parts for x in part.states],
        inputs=[u for part in parts for u in part.inputs],
    )


def cut(log: Log, dt: float | None, subject: str) -> Episodes:
    """At each new label, and each gap in time. Warnings call the log's clock by `subject`.

    A given `dt` is taken to be the period, but the clock still says where rows are missing.
    """
    values, clock, n = log.values, log.clock, len(log.state_names)
    linked = np.arange(len(values)) < len(values) - 1
    if log.labels is not None:
        order, linked = _by_label(log.labels)
        values, clock = values[order], clock and replace(clock, stamps=clock.stamps[order])
    if clock is None:
        pieces = _split(values, linked)
    else:
        pieces, dt, notes = _by_time(values, n, linked, clock, dt)
        for note in notes:
            warnings.warn(f"{subject} {note}", stacklevel=4)
    states, inputs = [piece[:, :n] for piece in pieces], [piece[:, n:] for piece in pieces]
    return Episodes(states, inputs, dt, log.state_names, log.input_names)


def _by_time(
    values: Array, n: int, linked: Mask, clock: Clock, dt: float | None
) -> tuple[list[Array], float | None, list[str]]:
    """The episodes, their period in seconds, and what the user should know of the clock."""
    gives_period = dt is None and not clock.is_index
    stamps = np.where(np.isfinite(clock.stamps), clock.stamps, np.nan)
    stamps, values, linked = _without_instants(stamps, values, linked, n, clock.is_index)
    try:
        sampling = find_sampling(stamps, linked)
    except InputError:
        if gives_period:
            raise
        return _split(values, linked), dt, [_NO_TIME]
    values = np.where(np.isnan(stamps)[:, None], np.nan, values)
    notes = []
    timed = np.isfinite(stamps + np.roll(stamps, -1))
    if gaps := int((linked & timed & ~sampling.linked).sum()):
        remedy = _NO_GAPS if clock.is_index else ""
        notes.append(f"jumps at {counted(gaps, 'row')}; a new episode starts there.{remedy}")
    unit = clock.unit or times.epoch_unit(stamps)
    period = float(f"{sampling.dt * times.seconds_in(unit):.7g}")
    is_comparable = unit is not None or not clock.is_index
    if gives_period:
        dt = period
        notes += _unit_notes(clock, unit, period)
    elif dt is not None and is_comparable and not is_same_period(dt, period):
        notes.append(
            f"steps by {period:g}{' s' if unit else ''}, but the given dt of {dt:g} is used."
        )
    is_resampled = sampling.is_uneven and gives_period
    if sampling.is_uneven or (sampling.worst > _NOTICEABLE and not clock.is_index):
        notes.append(_unevenness(sampling, is_resampled))
    if not is_resampled:
        return _split(values, sampling.linked), dt, notes
    pieces: list[Array] = []
    for part in _split(np.column_stack([stamps, values]), sampling.linked):
        pieces += resampled(part[:, 0], part[:, 1:], n, sampling.dt)
    return pieces, dt, notes


def _unit_notes(clock: Clock, unit: str | None, period: float) -> Iterator[str]:
    if unit not in (None, "seconds"):
        yield f"counts {unit}{'' if clock.unit else ' since 1970'}; dt is in seconds."
    if unit is None and times.may_be_day_numbers(clock.stamps, period):
        yield f"may count days; dt = {period:g} is in its unit. If so, title it t (days)."


def _without_instants(
    stamps: Array, values: Array, linked: Mask, n: int, is_index: bool
) -> tuple[Array, Array, Mask]:
    """Loggers write a step as two rows with one stamp: the old input, and the new. The first row
    goes, as it lasts no time; but if it opens an episode, it stands for the sample before."""
    steps = np.append(np.diff(stamps), np.nan)
    repeats, advances = linked & (steps == 0), linked & (steps > 0)
    switches = np.append((np.abs(np.diff(values[:, n:], axis=0)) > 0).any(axis=1), False)
    instants = repeats & switches
    # Stamps that repeat for want of digits do so whether an input switches or not.
    is_busy = 2 * (advances & switches).sum() > advances.sum()
    is_coarse = is_busy and repeats.sum() >= _COARSE
    if is_busy or is_index:  # Then only states that stand still show that no time passed.
        instants[:-1] &= (np.diff(values[:, :n], axis=0) == 0).all(axis=1)
    if is_coarse or 2 * instants.sum() <= repeats.sum() or not advances.any():
        return stamps, values, linked
    period = np.median(steps[advances])
    opens = instants & ~np.roll(linked & (steps >= 0) & (steps < 1.5 * period), 1)
    kept = opens | ~instants
    return (stamps - period * opens)[kept], values[kept], linked[kept]


def _unevenness(sampling: Sampling, is_resampled: bool) -> str:
    outcome = (
        "The samples were resampled to even steps, which smooths them a little. If only the stamps "
        "are wrong, give dt."
        if is_resampled
        else "The samples are used as they are, as even steps."
    )
    return f"is uneven, by up to {sampling.worst:.0%} of a step. {outcome}"


def _by_label(cells: Any) -> tuple[Any, Mask]:
    """The order that puts each episode's rows together, and which of those then lead on."""
    labels = cells.astype(np.dtypes.StringDType())
    named = np.maximum.accumulate(np.where(np.isin(labels, ["", "nan"]), 0, np.arange(len(labels))))
    _, firsts, group = np.unique(labels[named], return_index=True, return_inverse=True)
    order = np.argsort(firsts[group], kind="stable")  # Episodes may be interleaved.
    return order, np.append(np.diff(group[order]) == 0, False)


def _split(values: Array, linked: Mask) -> list[Array]:
    return np.split(values, np.flatnonzero(~linked[:-1]) + 1)
