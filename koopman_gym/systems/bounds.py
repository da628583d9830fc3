"""A System's bounds: those that the user gave, and the rest."""

import enum
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.values import Array, Mask

if TYPE_CHECKING:
    from koopman_gym.systems.system import System

# In scales of the state. No controlled motion goes this far, so these only catch a runaway.
UNSTATED_REACH = 1e6

_SIDES = np.array([-1.0, 1.0])


class Rule(enum.Enum):
    """The catalogue's ids keep the bounds that they were released with, whatever their starts."""

    CATALOGUE = "100 times as far from the target as the farthest start, and at least 100"


def stated_bounds(
    system: "System", given: Mapping[str, Any], constants: Mapping[str, Any]
) -> Array:
    """(n, 2), infinite where a side is not stated, or follows from the target by a Rule."""
    from koopman_gym.systems import fields  # It loads SymPy, and the catalogue needs only Rule.

    bounds = np.tile(np.inf * _SIDES, (system.n, 1))
    for i, name in enumerate(system.states):
        if given.get(name, Rule.CATALOGUE) is Rule.CATALOGUE:
            continue
        place = f"states.{name}.bounds"
        bounds[i] = fields.interval(given[name], constants, place, wide=True, one_sided=True)
        if system.angle[i] and np.isfinite(bounds[i]).any():
            raise InputError(
                f"{place}: an angle wraps, so it has no bounds. Remove them or `angle`."
            )
    return bounds


def complete_bounds(
    system: "System", given: Mapping[str, Any], stated: Array
) -> tuple[Array, Mask]:
    """Finite bounds (n, 2), and which of their sides were stated."""
    bounds = stated.copy()
    for i, name in enumerate(system.states):
        if given.get(name) is Rule.CATALOGUE and not system.angle[i]:
            farthest = np.abs(system.start[i] - system.target[i]).max()
            bounds[i] = system.target[i] + _SIDES * (100.0 * max(1.0, farthest))
    is_stated = np.isfinite(bounds)
    sizes = np.where(system.angle, np.pi, system.scales.states)
    far = system.target[:, None] + _SIDES * UNSTATED_REACH * sizes[:, None]
    return np.where(is_stated, bounds, far), is_stated


def check_inside(system: "System", bounds: Array) -> None:
    for i, (name, (low, high)) in enumerate(zip(system.states, bounds.tolist(), strict=True)):
        for part, points in (("start", system.start[i]), ("target", system.target[i : i + 1])):
            if points.min() < low or points.max() > high:
                raise InputError(
                    f"states.{name}.{part} is outside the bounds [{low:g}, {high:g}]. "
                    f"Widen the bounds or move the {part}."
                )
