"""Measurement files as episodes with one sampling period."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, counted
from koopman_gym.files.toml import blaming
from koopman_gym.logs import cells, formats
from koopman_gym.logs.arrays import identifier
from koopman_gym.logs.delimited import TEXT, NoHeaderError, Table, read_table
from koopman_gym.logs.episodes import (
    Clock,
    Episodes,
    Log,
    check_columns,
    cut,
    is_same_period,
    joined,
)
from koopman_gym.logs.times import stated_unit
from koopman_gym.logs.variables import Variables
from koopman_gym.values import Array, real_array


@dataclass(frozen=True)
class Columns:
    """What to read. With `guess_time`, a column with a name such as t or time is used if there is
    one. A given `dt` overrules its period, but not its gaps."""

    states: Sequence[str]
    inputs: Sequence[str] = ()
    time: str | None = None
    episode: str | None = None
    guess_time: bool = False
    dt: float | None = None


def read_episodes(paths: Sequence[Path], columns: Columns) -> Episodes:
    wanted = [*columns.states, *columns.inputs, *filter(None, (columns.time, columns.episode))]
    if not columns.states or len(set(wanted)) < len(wanted):
        raise InputError("Name at least one state, and no column twice.")
    parts = [part for path in paths for part in _read_file(path, columns, wanted)]
    first_place, first = parts[0]
    for place, part in parts:
        if not is_same_period(first.dt or 0, part.dt or 0):
            raise InputError(
                f"The sampling period is {first.dt or 'not given'} in {first_place} but "
                f"{part.dt or 'not given'} in {place}. Resample them to one period."
            )
    return joined([part for _, part in parts])


def _read_file(path: Path, columns: Columns, wanted: list[str]) -> list[tuple[str, Episodes]]:
    """For each of the file's logs, what to call it and its episodes."""
    with blaming(path):
        if formats.holds_variables(path):
            with formats.open_variables(path) as variables:
                found = list(_from_variables(variables, columns))
            logs = {f"episode {number}": log for number, log in enumerate(found, 1)}
        else:
            logs = _from_texts(formats.read_texts(path), columns, wanted)
            if len(logs) > 1:
                warnings.warn(
                    f"{path}: each is read as an episode: {', '.join(logs)}.", stacklevel=3
                )
    parts = []
    for title, log in logs.items():
        place = f"{path}, {title}" if len(logs) > 1 else str(path)
        with blaming(place):
            if len(log.values) < 2:
                raise InputError(
                    f"Too few samples: {counted(len(log.values), 'row')}. Record more."
                )
            parts.append((place, cut(log, columns.dt, f"{place}: the time")))
    return parts


def _log(states: dict[str, Array], inputs: dict[str, Array], labels: Any) -> Log:
    check_columns(len(states), len(inputs))
    values = np.column_stack([*states.values(), *inputs.values()])
    return Log(values, list(map(identifier, states)), list(map(identifier, inputs)), labels=labels)


def _from_texts(texts: dict[str, str], columns: Columns, wanted: list[str]) -> dict[str, Log]:
    """Every sheet that has the columns."""
    logs, failures = {}, []
    guesses = columns.guess_time and columns.time is None
    for sheet, text in texts.items():
        try:
            table = read_table(text, wanted, guesses)
        except NoHeaderError as error:
            failures.append((len(text), str(error)))
            continue
        with blaming(f"Sheet {sheet}") if len(texts) > 1 else contextlib.nullcontext():
            logs[f"sheet {sheet}"] = _from_table(table, columns)
    if not logs:
        raise InputError(max(failures)[1] if failures else "It has no sheet of cells.")
    return logs


def _from_table(table: Table, columns: Columns) -> Log:
    measured, time, below = [*columns.states, *columns.inputs], columns.time or table.time, ""
    first = [column[:1] for name, column in table.columns.items() if name != columns.episode]
    if cells.is_units_row(np.concatenate(first)):
        below = table.columns[time][0] if time else ""
        rest = {name: column[1:] for name, column in table.columns.items()}
        table = replace(table, columns=rest, lines=table.lines[1:])
    dated = time is not None and cells.holds_dates(table.columns[time])
    mark = cells.decimal_mark(table, [*measured, *([time] if time and not dated else [])])
    states, inputs = (
        {name: cells.numbers(table, name, mark) for name in group}
        for group in (columns.states, columns.inputs)
    )
    labels = None
    if columns.episode:
        cells.check_calculated(table, columns.episode)
        labels = np.strings.lower(table.columns[columns.episode])
    log = _log(states, inputs, labels)
    if time is not None:
        with _unless_overruled(columns):
            stamps = cells.seconds(table, time) if dated else cells.numbers(table, time, mark)
            unit = "seconds" if dated else stated_unit(table.titles[time], below)
            log = replace(log, clock=Clock(stamps, unit))
    return log


@contextlib.contextmanager
def _unless_overruled(columns: Columns) -> Iterator[None]:
    """With dt given, a time that nobody named and that cannot be read is only worth a warning."""
    try:
        yield
    except InputError as error:
        if columns.dt is None or columns.time is not None:
            raise
        warnings.warn(f"The time is not used, so any gaps go unseen. {error}", stacklevel=3)


def _from_variables(variables: Variables, columns: Columns) -> Iterator[Log]:
    names = [*columns.states, *columns.inputs, *filter(None, [columns.episode])]
    # train.x is called x, unless that is another's name too.
    endings = [name.rpartition(".")[2] for name in names]
    is_short = len(set(endings)) == len(endings) and all(map(str.isidentifier, endings))
    read = {name: variables.columns(name) for name in names}
    count = len(read[names[0]])
    for name, episodes in read.items():
        if len(episodes) != count:
            raise InputError(
                f"{name} has {counted(len(episodes), 'episode')}, and {names[0]} has {count}. Name "
                "variables that belong together."
            )

    def numbers(group: Sequence[str], episode: int) -> dict[str, Array]:
        found = {title: part for name in group for title, part in read[name][episode].items()}
        return {t.rpartition(".")[2] if is_short else t: _numbers(p, t) for t, p in found.items()}

    for episode in range(count):
        states, inputs = numbers(columns.states, episode), numbers(columns.inputs, episode)
        rows = len(next(iter(states.values())))
        inputs = {
            name: np.append(u, np.nan) if len(u) == rows - 1 else u for name, u in inputs.items()
        }
        labels = read[columns.episode][episode] if columns.episode else {}
        for name, column in (states | inputs | labels).items():
            _check_length(name, column, rows)
        log = _log(states, inputs, next(iter(labels.values()), None))
        if columns.time or columns.guess_time:
            with _unless_overruled(columns):
                log = _timed(log, variables, columns, episode, count)
        yield log


def _timed(log: Log, variables: Variables, columns: Columns, episode: int, count: int) -> Log:
    """With the time of its variables, each of which may have one of its own."""
    paths = [variables.locate(name)[0] for name in (*columns.states, *columns.inputs)]
    nearest = (variables.time_of(path, paths, columns.time) for path in paths)
    first = None
    for path in dict.fromkeys(filter(None, nearest)):
        arrays = variables.arrays(path)
        if len(arrays) not in (1, count):
            raise InputError(f"{path} has {len(arrays)} episodes, not {count}. Name another time.")
        clock = _clock(arrays[episode % len(arrays)], path)
        stamps = clock.stamps
        _check_length(path, stamps, len(log.values))
        if log.clock is None:
            first, log = path, replace(log, clock=clock)
        elif not np.allclose(stamps, log.clock.stamps, 0, 1e-9 * np.nanmax(abs(stamps)), True):
            raise InputError(f"{first} and {path} differ. Resample the signals to one time.")
    return log


def _clock(array: Any, path: str) -> Clock:
    if array.ndim != 1:
        raise InputError(f"{path} has shape {array.shape}. Save the time as a vector.")
    if array.dtype.kind in "Mm":
        first = array[np.argmin(np.isnat(array))]
        return Clock((array - first) / np.timedelta64(1, "s"), "seconds")
    if array.dtype.kind in "OSU":
        table = _as_text(array, path)
        if cells.holds_dates(table.columns[path]):
            return Clock(cells.seconds(table, path), "seconds")
    return Clock(_numbers(array, path), stated_unit(path.rpartition(".")[2]))


def _numbers(array: Any, name: str) -> Array:
    if array.dtype.kind not in "OSU":
        return real_array(array + 0 if array.dtype.kind == "b" else array, name)
    table = _as_text(array, name)
    return cells.numbers(table, name, cells.decimal_mark(table, [name]))


def _as_text(array: Any, name: str) -> Table:
    texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in array.tolist()]
    return Table({name: np.array(texts, TEXT)}, np.arange(1, len(texts) + 1), ",", {name: name})


def _check_length(name: str, column: Any, rows: int) -> None:
    if len(column) != rows:
        raise InputError(f"{name} has {len(column)} samples, not {rows}. Make them equally long.")
