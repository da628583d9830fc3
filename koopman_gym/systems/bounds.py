"""The bounds on the states: those that the user gave, and the rest. Leaving them is a crash."""

import enum
from collections.abc import Mapping
from typing import Any

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.systems import fields
from koopman_gym.systems.equations import Equations
from koopman_gym.systems.plant import Plant
from koopman_gym.systems.starts import Starts
from koopman_gym.values import Array, Mask

# In scales of the state. No controlled motion goes this far, so these only catch a runaway.
UNSTATED_REACH = 1e6

_SIDES = np.array([-1.0, 1.0])


class Rule(enum.Enum):
    """The catalogue's ids keep the bounds that they were released with, whatever their starts."""

    CATALOGUE = "100 times as far from the target as the farthest start, and at least 100"


def read_bounds(given: Mapping[str, Any], equations: Equations) -> dict[str, Array | Rule]:
    """For the states that have a finite side, or follow a Rule."""
    bounds: dict[str, Array | Rule] = {}
    for name in equations.states:
        if given.get(name) is Rule.CATALOGUE:
            bounds[name] = Rule.CATALOGUE
        elif name in given:
            constants, place = equations.names.constants, f"states.{name}.bounds"
            sides = fields.interval(given[name], constants, place, wide=True, one_sided=True)
            if np.isfinite(sides).any():
                bounds[name] = sides
    return bounds


def given_box(plant: Plant, given: Mapping[str, Array | Rule]) -> Array:
    """(n, 2), infinite where a side is not given, or follows from the target by a Rule."""
    box = np.tile(np.inf * _SIDES, (plant.n, 1))
    for i, name in enumerate(plant.equations.states):
        if isinstance(sides := given.get(name), np.ndarray):
            if plant.angle[i]:
                raise InputError(
                    f"states.{name}.bounds: an angle wraps, so it has no bounds. Remove them or "
                    "`angle`."
                )
            box[i] = sides
    return box


def complete_bounds(
    plant: Plant, given: Mapping[str, Array | Rule], starts: Starts, target: Array, sizes: Array
) -> tuple[Array, Mask]:
    """Finite bounds (n, 2), and which of their sides were stated. `sizes` are the scales."""
    box = given_box(plant, given)
    for i, name in enumerate(plant.equations.states):
        if given.get(name) is Rule.CATALOGUE and not plant.angle[i]:
            farthest = np.abs(starts.box[i] - target[i]).max()
            box[i] = target[i] + _SIDES * (100.0 * max(1.0, farthest))
    stated = np.isfinite(box)
    far = target[:, None] + _SIDES * UNSTATED_REACH * np.where(plant.angle, np.pi, sizes)[:, None]
    box = np.where(stated, box, far)
    rows = zip(plant.equations.states, box.tolist(), starts.box.tolist(), target, strict=True)
    for name, (low, high), start, goal in rows:
        for part, points in (("start", start), ("target", [goal])):
            if min(points) < low or max(points) > high:
                raise InputError(
                    f"states.{name}.{part} is outside the bounds [{low:g}, {high:g}]. "
                    f"Widen the bounds or move the {part}."
                )
    return box, stated
