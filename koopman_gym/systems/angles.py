"""States that are angles, in radians. One is reported within pi of its target."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.systems import fields
from koopman_gym.systems.equations import Equations
from koopman_gym.values import Array, Mask


def read_angles(given: Any, equations: Equations) -> list[str]:
    """From a state's name, a list of names, or true and false by name or in order."""
    states = equations.states
    listed = [given] if isinstance(given, str) else given
    if isinstance(listed, list | tuple) and all(isinstance(name, str) for name in listed):
        for name in listed:
            if name not in states:
                raise InputError(f"angle: {unknown('state', name, states)}")
        return [name for name in states if name in listed]
    flags = fields.by_name(given, states, "angle", depth=0)
    for name, flag in flags.items():
        if not isinstance(flag, bool | np.bool_):
            raise InputError(f"states.{name}.angle must be true or false, got {brief(flag)}.")
    return [name for name in states if flags.get(name)]


def near(angle: Any, centre: Any, floor: Callable[[Any], Any] = np.floor) -> Any:
    """The same angle within pi of `centre`. One that is there already keeps every digit."""
    return angle - math.tau * floor((angle - centre + math.pi) / math.tau)


def wrapped(x: Array, centre: Array, is_angle: Mask) -> Array:
    """States (..., n) with each angle within pi of the centre's."""
    result, centre = np.array(x, dtype=np.float64), centre[..., is_angle]
    nearest = near(result[..., is_angle], centre)
    result[..., is_angle] = np.clip(nearest, centre - math.pi, centre + math.pi)
    return result
