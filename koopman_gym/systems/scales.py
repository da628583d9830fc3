"""How large a System's states, inputs and cost typically are, in the System's own units.

Every tolerance and default is a multiple of these, so that a change of units changes no result.
A state's scale is its farthest start from the target. A state that starts at rest, or nearly, has
no such size; it gets the distance that a kick, or the rest of the plant, moves it in one step.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from koopman_gym.values import Array, Mask

if TYPE_CHECKING:
    from koopman_gym.systems.system import System

_AT_REST = 1e-3  # Starts within this share of one step's motion say nothing about a state's size.
_INPUT_REACH = 10.0  # In scales; a step of such an input costs as much as 100 far from the target.
_PROBES = 16  # Enough patterns of signs that no sum of terms cancels in them all.


@dataclass(frozen=True, eq=False)
class Scales:
    """All are positive. `states` (n,) and `inputs` (m,) count from the target and holding input.

    `cost` is that of one step with every state at its scale.
    """

    states: Array
    inputs: Array
    cost: float


def typical_scales(system: "System") -> Scales:
    spread = np.maximum(start_spread(system), system.kicks)
    inputs = _affordable_inputs(system, spread)
    states, driven = _driven_sizes(system, spread, inputs)
    states = np.maximum(_without_overshoot(system, states, driven), spread)
    states = np.where(states > 0, states, np.abs(system.target))
    # Nothing moves the states that are left. Their weight is the only clue to their units.
    weights = _weights(system)
    total = _cost_rate(system, states) or 1.0
    by_weight = np.sqrt(total) / np.sqrt(np.where(weights > 0, weights, total))
    states = np.where(states > 0, states, by_weight)
    states = np.where(system.angle, np.minimum(states, np.pi), states)
    rate = _cost_rate(system, states)
    if rate == 0:  # Only the inputs cost anything, if there are any.
        rate = float(system.R.diagonal() @ inputs**2) or 1.0
    return Scales(states, inputs, rate * system.step_duration)


def start_spread(system: "System") -> Array:
    """(n,): how far from the target the farthest start is."""
    ends = np.abs(system.difference(system.start.T, system.target)).max(axis=0)
    low, high = system.start.T
    # An angle's starts may pass through the point opposite the target.
    opposite = system.wrapped(system.target + np.pi, (low + high) / 2)
    return np.where(system.angle & (low <= opposite) & (opposite <= high), np.pi, ends)


def usual_inputs(system: "System", reach: Array | None = None) -> Array:
    """The limits (m, 2), drawn in to within `reach` (m,) of the holding input.

    By default that only narrows limits that are far wider than a controller would ever go.
    """
    if reach is None:
        reach = _INPUT_REACH * system.scales.inputs
    low, high = np.hsplit(system.limits, 2)
    return np.clip(system.holding_input[:, None] + np.outer(reach, [-1, 1]), low, high)


def _weights(system: "System") -> Array:
    """Q's diagonal, with Qf's spread over the episode."""
    duration = system.steps * system.step_duration
    return np.asarray(system.Q.diagonal() + system.Qf.diagonal() / duration)


def _cost_rate(system: "System", sizes: Array) -> float:
    """The sum of what each state costs when it alone is off by its size."""
    rate = float(_weights(system) @ sizes**2)
    if system.terms:
        offsets = np.stack([np.diag(sizes), -np.diag(sizes)])
        at_target = system.term_errors(system.target, system.holding_input)
        changes = system.term_errors(system.target + offsets, system.holding_input) - at_target
        squares = np.nan_to_num(changes**2, posinf=0.0)
        rate += float(squares.max(axis=0).sum() + at_target @ at_target)
    return rate


def _affordable_inputs(system: "System", states: Array) -> Array:
    """Each input's range, or less where a smaller input already costs as much as these states."""
    room: Array = np.abs(system.limits - system.holding_input[:, None]).max(axis=1)
    state_cost = _cost_rate(system, states)
    if state_cost == 0:
        return room
    return np.asarray(np.minimum(room, np.sqrt(state_cost / system.R.diagonal())))


def _motion(system: "System", offsets: Array) -> Array:
    """How far each state moves in a step, from each row of (state, input) offsets; NaN is 0."""
    x, u = np.split(np.append(system.target, system.holding_input) + offsets, [system.n], axis=-1)
    change = system.f(x, np.clip(u, *system.limits.T))
    change -= system.f(system.target, system.holding_input)
    return np.nan_to_num(np.abs(change) * system.step_duration, posinf=0.0)


def _motion_by_state(system: "System", sizes: Array, chosen: Mask) -> Array:
    """A row for each chosen state: the motion of all states when it alone is off by its size."""
    offsets = np.pad(np.diag(sizes)[chosen], ((0, 0), (0, system.m)))
    return np.asarray(np.maximum(_motion(system, offsets), _motion(system, -offsets)))


def _driven_sizes(system: "System", spread: Array, inputs: Array) -> tuple[Array, Mask]:
    """The sizes, and which states were at rest. Motion spreads one link of a chain at a time."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, system.n + system.m))
    signs[0] = 1  # Some equations are undefined below the target.
    sizes, driven = spread.copy(), np.zeros(system.n, dtype=bool)
    drift = system.f(system.target, system.holding_input) - system.discrete * system.target
    drift = np.abs(drift) * system.step_duration * system.references  # A clock moves by itself.
    while True:
        motion = np.maximum(_motion(system, signs * np.append(sizes, inputs)).max(axis=0), drift)
        woken = (sizes < _AT_REST * motion) & ~driven
        if not woken.any():
            return sizes, driven
        # A state that decays within the step gets only as far as its steady value.
        decay = _motion_by_state(system, motion, woken)[:, woken].diagonal() / motion[woken]
        sizes[woken] = np.maximum(motion[woken] / np.maximum(decay, 1), spread[woken])
        driven |= woken


def _without_overshoot(system: "System", sizes: Array, driven: Mask) -> Array:
    """Shrink driven states until none moves another state past that one's size in a step.

    A cheap input with huge limits would otherwise make them huge.
    """
    sizes = sizes.copy()
    for _ in range(driven.sum()):
        shares = _motion_by_state(system, sizes, driven) / np.where(sizes > 0, sizes, np.inf)
        overshoot = np.where(np.eye(system.n, dtype=bool)[driven], 0.0, shares).max(axis=1)
        if overshoot.max() < 2:
            break
        sizes[driven] /= np.maximum(overshoot, 1)
    return sizes
