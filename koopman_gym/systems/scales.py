"""How large a System's states, inputs and cost typically are, in the System's own units.

Every tolerance and default is a multiple of these, so that a change of units changes no result.
A state's scale is its farthest start from the target. A state that starts at rest, or nearly, has
no such size; it gets the distance that a kick, or the rest of the plant, moves it in one step.
"""

from dataclasses import dataclass

import numpy as np

from koopman_gym.systems.cost import Cost
from koopman_gym.systems.starts import Starts
from koopman_gym.values import Array, Mask

_AT_REST = 1e-3  # Starts within this share of one step's motion say nothing about a state's size.
_PROBES = 16  # Enough patterns of signs that no sum of terms cancels in them all.


@dataclass(frozen=True, eq=False)
class Scales:
    """All are positive. `states` (n,) and `inputs` (m,) count from the target and holding input.

    `cost` is that of one step with every state at its scale.
    """

    states: Array
    inputs: Array
    cost: float


def typical_scales(cost: Cost, starts: Starts) -> Scales:
    spread = np.maximum(_start_spread(cost, starts), cost.plant.kicks)
    inputs = _affordable_inputs(cost, spread)
    states, driven = _driven_sizes(cost, spread, inputs)
    states = np.maximum(_without_overshoot(cost, states, driven), spread)
    states = np.where(states > 0, states, np.abs(cost.target))
    # Nothing moves the states that are left. Their weight is the only clue to their units.
    weights = _weights(cost)
    total = _cost_rate(cost, states) or 1.0
    by_weight = np.sqrt(total) / np.sqrt(np.where(weights > 0, weights, total))
    states = np.where(states > 0, states, by_weight)
    states = np.where(cost.plant.angle, np.minimum(states, np.pi), states)
    rate = _cost_rate(cost, states)
    if rate == 0:  # Only the inputs cost anything, if there are any.
        rate = float(cost.R.diagonal() @ inputs**2) or 1.0
    return Scales(states, inputs, rate * cost.plant.step_duration)


def _start_spread(cost: Cost, starts: Starts) -> Array:
    """(n,): how far from the target the farthest start is."""
    plant, (low, high) = cost.plant, starts.box.T
    ends = np.abs(plant.difference(starts.box.T, cost.target)).max(axis=0)
    # An angle's starts may pass through the point opposite the target.
    opposite = plant.wrapped(cost.target + np.pi, (low + high) / 2)
    return np.where(plant.angle & (low <= opposite) & (opposite <= high), np.pi, ends)


def _weights(cost: Cost) -> Array:
    """Q's diagonal, with Qf's spread over the episode."""
    duration = cost.steps * cost.plant.step_duration
    return np.asarray(cost.Q.diagonal() + cost.Qf.diagonal() / duration)


def _cost_rate(cost: Cost, sizes: Array) -> float:
    """The sum of what each state costs when it alone is off by its size."""
    rate = float(_weights(cost) @ sizes**2)
    if cost.terms:
        offsets = np.stack([np.diag(sizes), -np.diag(sizes)])
        at_target = cost.residuals(cost.target, cost.holding_input)
        changes = cost.residuals(cost.target + offsets, cost.holding_input) - at_target
        squares = np.nan_to_num(changes**2, posinf=0.0)
        rate += float(squares.max(axis=0).sum() + at_target @ at_target)
    return rate


def _affordable_inputs(cost: Cost, states: Array) -> Array:
    """Each input's range, or less where a smaller input already costs as much as these states."""
    room: Array = np.abs(cost.plant.limits - cost.holding_input[:, None]).max(axis=1)
    state_cost = _cost_rate(cost, states)
    if state_cost == 0:
        return room
    return np.asarray(np.minimum(room, np.sqrt(state_cost / cost.R.diagonal())))


def _motion(cost: Cost, offsets: Array) -> Array:
    """How far each state moves in a step, from each row of (state, input) offsets; NaN is 0."""
    plant, centre = cost.plant, np.append(cost.target, cost.holding_input)
    points = centre + offsets
    points[:, plant.n :] = points[:, plant.n :].clip(*plant.limits.T)
    change = plant.equations.evaluate(points) - plant.equations.evaluate(centre)
    distances = np.abs(change) * plant.step_duration
    return np.where(np.isfinite(distances), distances, 0.0)


def _motion_by_state(cost: Cost, sizes: Array, chosen: Mask) -> Array:
    """A row for each chosen state: the motion of all states when it alone is off by its size."""
    offsets = np.pad(np.diag(sizes)[chosen], ((0, 0), (0, cost.plant.m)))
    return np.asarray(np.maximum(_motion(cost, offsets), _motion(cost, -offsets)))


def _driven_sizes(cost: Cost, spread: Array, inputs: Array) -> tuple[Array, Mask]:
    """The sizes, and which states were at rest. Motion spreads one link of a chain at a time."""
    plant, equations = cost.plant, cost.plant.equations
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, plant.n + plant.m))
    signs[0] = 1  # Some equations are undefined below the target.
    sizes, driven = spread.copy(), np.zeros(plant.n, dtype=bool)
    drift = plant.f(cost.target, cost.holding_input) - equations.discrete * cost.target
    drift = np.abs(drift) * plant.step_duration * equations.references  # A clock moves by itself.
    while True:
        motion = np.maximum(_motion(cost, signs * np.append(sizes, inputs)).max(axis=0), drift)
        reached = (sizes < _AT_REST * motion) & ~driven
        if not reached.any():
            return sizes, driven
        # A state that decays within the step gets only as far as its steady value.
        decay = _motion_by_state(cost, motion, reached)[:, reached].diagonal() / motion[reached]
        sizes[reached] = np.maximum(motion[reached] / np.maximum(decay, 1), spread[reached])
        driven |= reached


def _without_overshoot(cost: Cost, sizes: Array, driven: Mask) -> Array:
    """Shrink driven states until none moves another state past that one's size in a step.

    A cheap input with huge limits would otherwise make them huge.
    """
    sizes = sizes.copy()
    for _ in range(driven.sum()):
        shares = _motion_by_state(cost, sizes, driven) / np.where(sizes > 0, sizes, np.inf)
        overshoot = np.where(np.eye(cost.plant.n, dtype=bool)[driven], 0.0, shares).max(axis=1)
        if overshoot.max() < 2:
            break
        sizes[driven] /= np.maximum(overshoot, 1)
    return sizes
