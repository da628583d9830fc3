"""A linear predictor z+ = A z + B v on lifted states, fitted by EDMD to simulated steps.

z is the lifted state less the target's, and v the input less the holding input, so the target is a
fixed point of the predictor however rough the fit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from koopman_agents.arrays import Array
from koopman_agents.working_range import working_limits, working_range
from koopman_gym import DesignError, System, design

_EPISODES = 500
_STEPS = 40  # An episode; short, so that the data stay spread over the starts.
_NEAR = 0.1  # In spreads of the data. Weights level off this near the target.
_REACH = 2.0  # Steps that end farther out than this many times the working range are left out.


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """The state, then r^2 log r for its distance r from each centre, in units of `scale`."""

    centres: Array
    scale: Array

    def __call__(self, x: Array) -> Array:
        squares = cdist(x / self.scale, self.centres / self.scale, "sqeuclidean")
        return np.hstack([x, xlogy(squares, squares) / 2])


@dataclass(frozen=True, eq=False)
class Transitions:
    """A row a step."""

    states: Array
    inputs: Array
    next_states: Array


@dataclass(frozen=True, eq=False)
class Predictor:
    lifting: Callable[[Array], Array]
    centre: Array
    A: Array
    B: Array


def spreads(system: System, states: Array) -> Array:
    """Each state's standard deviation over these rows, or its scale if it is the same in all."""
    return np.where(np.ptp(states, axis=0) > 0, states.std(axis=0), system.scales.states)


def random_steps(system: System, rng: np.random.Generator) -> Transitions:
    """Steps under inputs of every size that is of use."""
    step = design.batched_step(system)
    sizes = rng.random((_EPISODES, 1))

    def starts() -> Array:
        nearness = np.minimum(4 * sizes, 1)  # A quarter of the episodes begin nearer the target.
        return system.target + nearness * (system.sample_starts(rng, _EPISODES) - system.target)

    reach = _REACH * working_range(system).states
    low, high = working_limits(system).T
    x, kept = starts(), []
    for _ in range(_STEPS):
        push = rng.uniform(low, high, (_EPISODES, system.m)) - system.holding_input
        u = system.holding_input + sizes * push
        reached, _ = step(x, u)
        near = np.asarray((np.abs(reached - system.target) <= reach).all(axis=1))
        # No linear model can jump from pi to -pi, so it learns the step that runs on.
        kept.append((x[near], u[near], system.wrapped(reached, x)[near]))
        x = np.where(near[:, None], reached, starts())
    states, inputs, following = map(np.vstack, zip(*kept, strict=True))
    if len(states) < _EPISODES:
        raise DesignError("Nearly every step leaves the region of the starts. Use a smaller dt.")
    return Transitions(states, inputs, following)


def fit_predictor(
    system: System,
    lifting: Callable[[Array], Array],
    steps: Transitions,
    locality: float,
) -> Predictor:
    x, u, following = steps.states, steps.inputs, steps.next_states
    centre = lifting(system.target[None])[0]
    terms = np.hstack([lifting(x) - centre, u - system.holding_input])
    # With locality, errors count for more near the target, where the loop must settle.
    distances = np.sum(((x - system.target) / spreads(system, x)) ** 2, axis=1, keepdims=True)
    weights = (distances + _NEAR**2) ** -locality
    terms *= weights
    norms = np.linalg.norm(terms, axis=0)
    norms[norms == 0] = 1
    lifted_next = weights * (lifting(following) - centre)
    solution, *_ = np.linalg.lstsq(terms / norms, lifted_next, rcond=1e-9)
    rows = solution.T / norms
    return Predictor(lifting, centre, rows[:, : len(centre)], rows[:, len(centre) :])
