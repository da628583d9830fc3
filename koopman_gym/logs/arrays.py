"""Arrays and DataFrames, or lists of them, as episodes.

Tables with named columns, such as pandas' and Polars', are known by their attributes alone.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, counted
from koopman_gym.logs.episodes import Clock, Episodes, Log, check_columns, cut, joined
from koopman_gym.systems.families import default_names
from koopman_gym.values import Array, real_array

_SHORT = 10  # Samples. A list of many vectors shorter than this may well be a list of rows.


def episodes_from(
    states: Any,
    inputs: Any = None,
    dt: float | None = None,
    state_names: Sequence[str] | None = None,
    input_names: Sequence[str] | None = None,
) -> Episodes:
    """From one array, or a list of arrays, for each of states and inputs."""
    given = states if isinstance(states, list | tuple) else [states]
    states, own_states = matched(states, state_names, "states")
    inputs, own_inputs = matched(inputs, input_names, "inputs")
    if own_states and own_inputs and len({*own_states, *own_inputs}) < len(own_states + own_inputs):
        own_states = own_inputs = None  # Names such as "value" tell nothing apart.
    xs = _arrays(states, "states")
    us = _inputs_beside(xs, inputs)
    n, m = xs[0].shape[1], us[0].shape[1]
    state_names = _names(own_states if state_names is None else state_names, "x", n, "state_names")
    input_names = _names(own_inputs if input_names is None else input_names, "u", m, "input_names")
    clocks = list(map(index_clock, given)) if len(given) == len(xs) else [None] * len(xs)
    parts = []
    for x, u, clock in zip(xs, us, clocks, strict=True):
        log = Log(np.hstack([x, u]), state_names, input_names, clock)
        parts.append(cut(log, dt, "The DataFrame's index"))
    return joined(parts)


def _inputs_beside(xs: list[Array], inputs: Any) -> list[Array]:
    """With a row for each sample of the states. A last one that was left out is NaN."""
    if inputs is None or (isinstance(inputs, list | tuple) and not inputs):
        us = [np.zeros((len(x), 0)) for x in xs]
    else:
        us = _arrays(inputs, "inputs", len(xs))
    if len(us) != len(xs):
        raise InputError(
            f"There are {counted(len(xs), 'episode')} of states but {len(us)} of inputs."
        )
    n, m, padded = xs[0].shape[1], us[0].shape[1], []
    check_columns(n, m)
    for index, (x, u) in enumerate(zip(xs, us, strict=True)):
        if x.shape[1] != n or u.shape[1] != m or len(x) - len(u) not in (0, 1):
            raise InputError(
                f"Episode {index} must have states (k, {n}) and inputs (k, {m}) or (k - 1, {m}), a "
                f"row a sample; got {x.shape} and {u.shape}."
            )
        padded.append(np.vstack([u, np.full((len(x) - len(u), m), np.nan)]))
    return padded


def _arrays(value: Any, label: str, expected: int | None = None) -> list[Array]:
    if not isinstance(value, list | tuple) or not value or np.isscalar(value[0]):
        array = real_array(value, label)
        parts = list(array) if array.ndim == 3 else [array]
    else:
        parts = [real_array(part, f"{label}[{index}]") for index, part in enumerate(value)]
        flat = all(part.shape == parts[0].shape and part.ndim == 1 for part in parts)
        if flat and expected == 1 < len(parts):
            parts = [np.array(parts)]
        elif flat and expected is None and len(parts[0]) < min(len(parts), _SHORT):
            raise InputError(
                f"{label} may be {len(parts)} samples, or {len(parts)} short episodes of one "
                f"state. Pass [np.array({label})] for the first, or arrays of shape (k, 1) for the "
                "second."
            )
    if not parts or any(part.ndim not in (1, 2) for part in parts):
        raise InputError(f"{label} must be a list of arrays, one an episode, with a row a sample.")
    return [part[:, None] if part.ndim == 1 else part for part in parts]


def _names(given: Sequence[str] | None, prefix: str, count: int, label: str) -> list[str]:
    names = default_names(prefix, count) if given is None else given
    if isinstance(names, str) or len(names) != count:
        raise InputError(f"{label} must be a list of {counted(count, 'name')}, got {names!r}.")
    return list(names)


def identifier(header: str) -> str:
    """`Force (N)` becomes `Force_N`, which an equation can hold."""
    text = unicodedata.normalize("NFKC", header)
    name = text if text.isidentifier() else re.sub(r"\W+", "_", text).strip("_")
    return name if name.isidentifier() else f"x_{name}"


def column_names(value: Any) -> list[str] | None:
    """Those of a DataFrame, or a Series' own; None for anything else, or for mere positions."""
    labels = list(value.columns) if hasattr(value, "columns") else [getattr(value, "name", None)]
    if not labels or not all(isinstance(label, str) and label for label in labels):
        return None
    return [identifier(str(label)) for label in labels]


def in_order(value: Any, names: Sequence[str], label: str) -> Any:
    """A DataFrame's columns of these names. With none of them, it is taken as it stands."""
    found = column_names(value)
    is_row = found is None and hasattr(value, "iloc") and value.ndim == 1
    if is_row and (entries := column_names(value.to_frame().T)):
        return in_order(value.to_frame().T, names, label) if set(entries) & set(names) else value
    if found is None or set(found).isdisjoint(names):
        return value
    if any(found.count(name) != 1 for name in names):
        raise InputError(
            f"{label} has the columns {', '.join(found)}, and needs one each of "
            f"{', '.join(names)}. Rename them, or pass a plain array in that order."
        )
    if not hasattr(value, "columns"):
        return value
    labels = list(value.columns)
    return np.column_stack([_numbers(value[labels[found.index(name)]]) for name in names])


def matched(value: Any, given: Sequence[str] | None, label: str) -> tuple[Any, list[str] | None]:
    """Episodes with their columns in one order, and those columns' names if they have any.

    Names that are `given` pick columns if the first episode has them all; else they rename them.
    """
    is_list = isinstance(value, list | tuple)
    parts = list(value) if is_list else [value]
    names = next(filter(None, map(column_names, parts)), None)
    if names is None:
        return value, None
    if given is not None and not isinstance(given, str) and set(given) <= set(names):
        names = list(given)
    for index, part in enumerate(parts):
        found, place = column_names(part), f"{label}[{index}]" if is_list else label
        # A single column cannot be mistaken for another, whatever it is called.
        if found and set(found).isdisjoint(names) and len(names) > 1:
            raise InputError(
                f"{place} has the columns {', '.join(found)}, but the first episode has "
                f"{', '.join(names)}. Give them the same names."
            )
        parts[index] = in_order(part, names, place)
    return parts if is_list else parts[0], names


def index_clock(value: Any) -> Clock | None:
    """A pandas index of times or numbers; None for any other, and for one that labels groups."""
    if not hasattr(value, "iloc") or len(value) < 3:
        return None
    index, kind = value.index, getattr(value.index.dtype, "kind", "O")
    if kind in "mM":
        seconds = np.asarray((index - index.min()).total_seconds(), dtype=float)
        return Clock(seconds, "seconds", is_index=True)
    if kind not in "iuf":
        return None
    stamps = index.to_numpy(dtype=float, na_value=np.nan)
    return None if (np.diff(stamps) == 0).mean() > 0.5 else Clock(stamps, is_index=True)


def _numbers(column: Any) -> Any:
    """Switches count as 0 and 1, and pandas' own kind of missing value as NaN."""
    if getattr(column.dtype, "kind", "") in tuple("biuf") and hasattr(column, "iloc"):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(column)
