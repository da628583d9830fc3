"""Whether a function of the state is the same after an angle has gone once round."""

import math
from collections.abc import Callable

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.expressions.functions import wrap
from koopman_gym.systems.equations import joined
from koopman_gym.systems.plant import Plant
from koopman_gym.systems.starts import Starts
from koopman_gym.values import Array, Mask

_PROBES = 32
_PERIODIC = 1e-9  # Of a function's size: what round-off may leave of a full turn


def changed_by_a_turn(
    plant: Plant,
    starts: Starts,
    function: Callable[[Array], Array],
    i: int,
    gives_states: bool = False,
) -> Mask:
    """Which entries of a function of rows (x, u) change when state i goes once round."""
    rng = np.random.default_rng(0)
    low, high = starts.box.T
    x = rng.uniform(low, high, (_PROBES, plant.n))
    # States that start at rest would hide the terms that they multiply.
    x += np.where(low == high, np.where(low == 0, 1.0, 0.1 * low), 0) * rng.random(x.shape)
    x[:, i] = rng.uniform(-math.pi, math.pi, _PROBES)
    u = rng.uniform(plant.limits[:, 0], plant.limits[:, 1], (_PROBES, plant.m))
    u *= np.logspace(-9, 0, _PROBES)[:, None]
    before = function(joined(x, u))
    x[:, i] += math.tau
    with np.errstate(all="ignore"):
        after = function(joined(x, u))
        change = after - before
        if gives_states:
            change = np.where(plant.angle, wrap(change), change)
        sizes = np.abs(before) + np.median(np.nan_to_num(np.abs(before)), axis=0)
        differs = (np.abs(change) > _PERIODIC * sizes) | (np.isnan(before) != np.isnan(after))
    return np.asarray(differs.any(axis=0))


def check_periodic(plant: Plant, starts: Starts) -> None:
    equations = plant.equations
    for i in np.flatnonzero(plant.angle).tolist():
        changed = changed_by_a_turn(plant, starts, equations.evaluate, i, equations.discrete)
        if changed.any():
            name, culprit = equations.states[i], equations.states[changed.argmax()]
            raise InputError(
                f"states.{name}.angle: states.{culprit}.equation is not periodic in {name}; it "
                f"changes when {name} goes once round (2 pi radians). Use {name} only inside "
                f"sin, cos or wrap, or remove `angle`."
            )
