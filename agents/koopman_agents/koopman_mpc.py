"""Koopman MPC, after Korda and Mezic (2018): linear MPC on a lifted predictor.

The predictor is fitted by EDMD to simulated steps. Its lifting, the weights of those steps and the
horizon are chosen by the cost of a few simulated episodes.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from koopman_agents import caveats
from koopman_agents.arrays import Array
from koopman_agents.lifted_mpc import LiftedMPC, Predictor
from koopman_agents.options import check_whole_numbers
from koopman_agents.subspace import invariant_lifting, lifts_exactly
from koopman_agents.working_range import working_limits, working_range
from koopman_gym import Agent, DesignError, System, design

MAX_VARIABLES = 400

_EPISODES = 500
_STEPS = 40  # An episode; short, so that the data stay spread over the starts.
_NEAR = 0.1  # In spreads of the data. Weights level off this near the target.
_REACH = 2.0  # Steps that end farther out than this many times the working range are left out.
_CENTRES = (0, 20, 100)  # The numbers of splines to try
_LOCALITIES = (0.0, 0.5, 1.0)  # How strongly a fit favours the target's neighbourhood; 0 is not.
_HORIZON_DIVISORS = (10, 25, 5)  # Of an episode's length. Predictors are compared on the first.
_SHORTEST_HORIZON = 2
_LONGEST_HORIZON = 80  # A dense QP grows as its cube.
_CANDIDATE_STARTS = 100
_TRIAL_RANKS = [0, 1, 4, 15, 40, 80]  # Among those, the farthest first


@dataclass(frozen=True, eq=False)
class _Transitions:
    """A row a step."""

    states: Array
    inputs: Array
    next_states: Array


class KoopmanMPC(Agent):
    """Options: `horizon`, in steps, and the number of thin-plate spline `centres`.

    What is not given is chosen in simulation.
    Attributes: `failed_solves`, after which it follows its last plan."""

    acts_on = "state"

    def __init__(
        self, env: object, *, horizon: int | None = None, centres: int | None = None, seed: int = 0
    ) -> None:
        super().__init__(env)
        system = self.system
        if not 0 < system.m <= MAX_VARIABLES:
            raise DesignError(
                f"koopman-mpc needs from 1 to {MAX_VARIABLES} inputs, not {system.m}."
            )
        horizons = _horizons(system, horizon)
        rng = design.random_stream("koopman-mpc data", seed)
        steps = _random_steps(system, rng)
        starts = _trial_starts(system, rng)
        is_exact = centres is None and lifts_exactly(system)
        localities = (0.0,) if is_exact else _LOCALITIES
        predictors = (
            _predictor(system, lifting, steps, locality)
            for lifting in _liftings(system, centres, steps.states, rng)
            for locality in localities
        )
        by_predictor = (LiftedMPC(system, predictor, horizons[0]) for predictor in predictors)
        predictor = _best(system, by_predictor, starts).predictor
        by_horizon = (LiftedMPC(system, predictor, length) for length in horizons)
        self._mpc = _best(system, by_horizon, starts)
        self._mpc.failures = 0
        super().set_policy(self._mpc)
        self.caveats = (
            *caveats.linearised_terms(system),
            *caveats.target_at_rest(system),
            *caveats.ignored_terminal_cost(system, "its horizon recedes"),
        )

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        check_whole_numbers(options, horizon=(1, MAX_VARIABLES), centres=(0, 1000))

    @property
    def failed_solves(self) -> int:
        return self._mpc.failures

    def details(self) -> dict[str, Any]:
        sizes = {"observables": len(self._mpc.predictor.A), "horizon": self._mpc.horizon}
        return sizes | {"failed_solves": self.failed_solves}


def _horizons(system: System, given: int | None) -> list[int]:
    longest = MAX_VARIABLES // system.m
    if given is not None:
        return [design.check_whole_number(given, "horizon", most=longest)]
    lengths = [system.steps // divisor for divisor in _HORIZON_DIVISORS]
    allowed = np.clip(lengths, _SHORTEST_HORIZON, _LONGEST_HORIZON).clip(max=longest)
    return list(dict.fromkeys(allowed.tolist()))


def _trial_starts(system: System, rng: np.random.Generator) -> Array:
    """A few starts, most of them far out, where a poor predictor fails."""
    starts = system.sample_starts(rng, _CANDIDATE_STARTS)
    distances = np.linalg.norm((starts - system.target) / _spreads(system, starts), axis=1)
    far_first = np.argsort(-distances)
    return starts[far_first[_TRIAL_RANKS]]


def _liftings(
    system: System, centres: int | None, states: Array, rng: np.random.Generator
) -> Iterator[Callable[[Array], Array]]:
    counts: Sequence[int]
    if centres is not None:
        counts = [design.check_whole_number(centres, "centres", 0)]
    else:
        if (lifting := invariant_lifting(system)) is not None:
            yield lifting
        counts = () if lifts_exactly(system) else _CENTRES
    scale = _spreads(system, states)
    for count in counts:
        yield _ThinPlate(states[rng.integers(len(states), size=count)], scale)


@dataclass(frozen=True, eq=False)
class _ThinPlate:
    """The state, then r^2 log r for its distance r from each centre, in units of `scale`."""

    centres: Array
    scale: Array

    def __call__(self, x: Array) -> Array:
        squares = cdist(x / self.scale, self.centres / self.scale, "sqeuclidean")
        return np.hstack([x, xlogy(squares, squares) / 2])


def _spreads(system: System, states: Array) -> Array:
    """Each state's standard deviation over these rows, or its scale if it is the same in all."""
    return np.where(np.ptp(states, axis=0) > 0, states.std(axis=0), system.scales.states)


def _random_steps(system: System, rng: np.random.Generator) -> _Transitions:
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
        offsets = rng.uniform(low, high, (_EPISODES, system.m)) - system.holding_input
        u = system.holding_input + sizes * offsets
        reached, _ = step(x, u)
        near = np.asarray((np.abs(reached - system.target) <= reach).all(axis=1))
        # No linear model can jump from pi to -pi, so it learns the step that runs on.
        kept.append((x[near], u[near], system.wrapped(reached, x)[near]))
        x = np.where(near[:, None], reached, starts())
    states, inputs, following = map(np.vstack, zip(*kept, strict=True))
    if len(states) < _EPISODES:
        raise DesignError("Nearly every step leaves the region of the starts. Use a smaller dt.")
    return _Transitions(states, inputs, following)


def _predictor(
    system: System, lifting: Callable[[Array], Array], steps: _Transitions, locality: float
) -> Predictor:
    x, centre = steps.states, lifting(system.target[None])[0]
    # With locality, errors count for more near the target, where the loop must settle.
    distances = np.sum(((x - system.target) / _spreads(system, x)) ** 2, axis=1, keepdims=True)
    weights = (distances + _NEAR**2) ** -locality
    terms = weights * np.hstack([lifting(x) - centre, steps.inputs - system.holding_input])
    following = weights * (lifting(steps.next_states) - centre)
    norms = np.linalg.norm(terms, axis=0) + 1e-300
    # A controller would exploit directions that the steps hardly show, so those are cut off.
    rows = np.linalg.lstsq(terms / norms, following, rcond=1e-9)[0].T / norms
    return Predictor(lifting, centre, *np.hsplit(rows, [len(centre)]))


def _best(system: System, controllers: Iterable[LiftedMPC], starts: Array) -> LiftedMPC:
    """The one with the least cost from these starts."""
    lowest, best = np.inf, None
    for controller in controllers:
        total = 0.0
        for start in starts:
            total += design.simulate(system, start, controller).cost
            if total > lowest:
                break
        if best is None or total < lowest:
            lowest, best = total, controller
    assert best is not None
    return best
