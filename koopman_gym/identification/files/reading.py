"""Measurement files as episodes with one sampling period."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, counted
from koopman_gym.files.toml import blaming
from koopman_gym.identification.files import binary, cells
from koopman_gym.identification.files.delimited import Table, position_of, read_table
from koopman_gym.identification.files.sampling import find_sampling
from koopman_gym.values import Array, real_array

_USUAL_TIMES = ("t", "time")


@dataclass(frozen=True)
class Columns:
    """What to read. With `guess_time`, a column called t or time is used if there is one."""

    states: Sequence[str]
    inputs: Sequence[str] = ()
    time: str | None = None
    episode: str | None = None
    guess_time: bool = False


@dataclass(frozen=True, eq=False)
class Recording:
    """The arguments of `identify`. `dt` is None if there was no time column."""

    states: list[Array]
    inputs: list[Array]
    dt: float | None
    state_names: list[str]
    input_names: list[str]


@dataclass(frozen=True, eq=False)
class _Content:
    states: dict[str, Array]
    inputs: dict[str, Array]
    times: Array | None
    labels: Any


def read_recording(paths: Sequence[Path], columns: Columns) -> Recording:
    wanted = [*columns.states, *columns.inputs, *filter(None, (columns.time, columns.episode))]
    if not columns.states or len(set(wanted)) < len(wanted):
        raise InputError("Name at least one state, and no column twice.")
    parts = [_read_file(path, columns, wanted) for path in paths]
    first = parts[0]
    for path, part in zip(paths, parts, strict=True):
        if abs((part.dt or 0) - (first.dt or 0)) > 0.01 * (first.dt or 0):
            raise InputError(
                f"The sampling period is {first.dt or 'not given'} in {paths[0]} but "
                f"{part.dt or 'not given'} in {path}. Resample them to one period."
            )
    longest = max(parts, key=lambda part: sum(map(len, part.states)))
    return replace(
        longest,
        states=[x for part in parts for x in part.states],
        inputs=[u for part in parts for u in part.inputs],
    )


def _read_file(path: Path, columns: Columns, wanted: list[str]) -> Recording:
    guesses = [t for t in _USUAL_TIMES if columns.guess_time and position_of(t, wanted) is None]
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} is a spreadsheet. Save it as CSV.")
    if path.suffix.lower() in (".npz", ".mat"):
        variables = binary.read_variables(path)
        with blaming(path):
            return _episodes(_from_variables(variables, columns, guesses), path)
    with blaming(path):
        return _episodes(_from_table(read_table(path, wanted, guesses), columns, guesses), path)


def _from_table(table: Table, columns: Columns, guesses: list[str]) -> _Content:
    measured = [*columns.states, *columns.inputs]
    first = [column[:1] for name, column in table.columns.items() if name != columns.episode]
    if cells.is_units_row(np.concatenate(first)):
        rest = {name: column[1:] for name, column in table.columns.items()}
        table = replace(table, columns=rest, lines=table.lines[1:])
    time = columns.time or next((name for name in guesses if name in table.columns), None)
    dated = time is not None and cells.holds_dates(table.columns[time])
    mark = cells.decimal_mark(table, [*measured, *([time] if time and not dated else [])])
    states, inputs = (
        {name: cells.numbers(table, name, mark) for name in group}
        for group in (columns.states, columns.inputs)
    )
    times = None
    if time is not None:
        times = cells.seconds(table, time) if dated else cells.numbers(table, time, mark)
    labels = np.strings.lower(table.columns[columns.episode]) if columns.episode else None
    return _Content(states, inputs, times, labels)


def _from_variables(variables: dict[str, Any], columns: Columns, guesses: list[str]) -> _Content:
    def read(*names: str) -> dict[str, Any]:
        return binary.columns_named(variables, names)

    def numeric(found: dict[str, Any]) -> dict[str, Array]:
        return {name: real_array(column, name) for name, column in found.items()}

    states, inputs = numeric(read(*columns.states)), numeric(read(*columns.inputs))
    time = columns.time or next(
        (t for t in guesses if position_of(t, list(variables)) is not None), None
    )
    times, labels = (
        next(iter(read(name).values())) if name else None for name in (time, columns.episode)
    )
    if times is not None:
        times = (
            (times - times[0]) / np.timedelta64(1, "s")
            if times.dtype.kind in "Mm"
            else real_array(times, "The time")
        )
    rows = len(next(iter(states.values())))
    inputs = {name: np.append(u, np.nan) if len(u) == rows - 1 else u for name, u in inputs.items()}
    for name, column in (
        *states.items(),
        *inputs.items(),
        (time, times),
        (columns.episode, labels),
    ):
        if column is not None and len(column) != rows:
            raise InputError(
                f"{name} has {len(column)} samples, not {rows}. Make them equally long."
            )
    return _Content(states, inputs, times, labels)


def _episodes(content: _Content, path: Path) -> Recording:
    values = np.column_stack([*content.states.values(), *content.inputs.values()])
    times, n, dt = content.times, len(content.states), None
    if len(values) < 2:
        raise InputError(f"Too few samples: {counted(len(values), 'row')}. Record more.")
    linked = np.arange(len(values)) < len(values) - 1
    if content.labels is not None:
        labels = content.labels.astype(np.dtypes.StringDType())
        named = np.maximum.accumulate(
            np.where(np.isin(labels, ["", "nan"]), 0, np.arange(len(labels)))
        )
        _, firsts, group = np.unique(labels[named], return_index=True, return_inverse=True)
        order = np.argsort(firsts[group], kind="stable")  # Episodes may be interleaved.
        values, times = values[order], None if times is None else times[order]
        linked[:-1] = np.diff(group[order]) == 0
    if times is not None:
        times = np.where(np.isfinite(times), times, np.nan)
        values[np.isnan(times)] = np.nan
        sampling, timed = find_sampling(times, linked), np.isfinite(times + np.roll(times, -1))
        if gaps := int((linked & timed & ~sampling.linked).sum()):
            warnings.warn(
                f"{path}: time jumps at {counted(gaps, 'row')}; a new episode starts there.",
                stacklevel=2,
            )
        dt, linked = sampling.dt, sampling.linked
    pieces = np.split(values, np.flatnonzero(~linked[:-1]) + 1)
    names = [_identifier(name) for name in (*content.states, *content.inputs)]
    return Recording(
        [p[:, :n] for p in pieces], [p[:, n:] for p in pieces], dt, names[:n], names[n:]
    )


def _identifier(header: str) -> str:
    """`Force (N)` becomes `Force_N`, which an equation can hold."""
    text = unicodedata.normalize("NFKC", header)
    name = text if text.isidentifier() else re.sub(r"\W+", "_", text).strip("_")
    return name if name.isidentifier() else f"x_{name}"
