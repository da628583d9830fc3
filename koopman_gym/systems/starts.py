"""The box of starts as it is given, and the starts that a user passes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from koopman_gym import values
from koopman_gym.errors import InputError
from koopman_gym.expressions.functions import Expr
from koopman_gym.systems import fields
from koopman_gym.values import Array

if TYPE_CHECKING:
    from koopman_gym.systems.system import System


def read_starts(system: "System", value: Any, constants: Mapping[str, Expr]) -> Array:
    given = fields.by_name(value, system.states, "start", depth=1)
    box = np.empty((system.n, 2))
    for i, name in enumerate(system.states):
        place = f"states.{name}.start"
        if name not in given:
            raise InputError(f"{place} is missing. Give a range such as [-1, 1].")
        box[i] = fields.interval(given[name], constants, place, wide=False)
    return box


def checked_starts(system: "System", x0: object, label: str = "x0") -> Array:
    starts = values.finite_array(x0, label)
    shape, n, bounds = starts.shape, system.n, system.bounds
    if starts.ndim < 2:
        starts = starts.reshape((-1, 1) if n == 1 else (1, -1))
    if starts.ndim != 2 or starts.shape[1] != n or len(starts) == 0:
        raise InputError(
            f"{label} must have shape ({n},) or (starts, {n}), one number for each of "
            f"({', '.join(system.states)}); got shape {shape}."
        )
    starts = system.wrapped(starts)
    outside = (starts < bounds[:, 0]) | (starts > bounds[:, 1])
    if outside.any():
        row, i = np.argwhere(outside)[0]
        raise InputError(
            f"{label} has {system.states[i]} = {starts[row, i]:g}, outside the bounds "
            f"[{bounds[i, 0]:g}, {bounds[i, 1]:g}]. Stay inside or widen `bounds`."
        )
    return starts
