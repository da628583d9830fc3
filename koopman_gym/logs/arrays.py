"""Arrays and DataFrames, or lists of them, as episodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, counted
from koopman_gym.logs.episodes import Episodes, Log, check_columns, cut, joined
from koopman_gym.logs.frames import index_clock, matched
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
