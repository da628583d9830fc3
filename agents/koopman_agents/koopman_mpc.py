"""Koopman MPC, after Korda and Mezic (2018): linear MPC on a lifted predictor.

The states are eliminated from the problem, so the QP's size does not depend on the lifting:

    minimise  v'Hv / 2 + (G z)'v   over the horizon's inputs v, within their limits.

The solver's tolerances are absolute, so v counts in widths of each input's working range.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

from koopman_agents import caveats
from koopman_agents.arrays import Array
from koopman_agents.lifted_predictor import (
    Predictor,
    ThinPlate,
    fit_predictor,
    random_steps,
    spreads,
)
from koopman_agents.options import check_whole_numbers
from koopman_agents.subspace import invariant_lifting, lifts_exactly
from koopman_agents.working_range import working_limits
from koopman_gym import Agent, DesignError, System, design

MAX_VARIABLES = 400

_CENTRES = (0, 20, 100)  # The numbers of splines to try
_LOCALITIES = (0.0, 0.5, 1.0)  # How strongly a fit favours the target's neighbourhood; 0 is not.
_HORIZON_DIVISORS = (10, 25, 5)  # Of an episode's length. Predictors are compared on the first.
_SHORTEST_HORIZON = 2
_LONGEST_HORIZON = 80  # A dense QP grows as its cube.
_CANDIDATE_STARTS = 100
_TRIAL_RANKS = [0, 1, 4, 15, 40, 80]  # Among those, the farthest first
_SOLVED = 1e-4  # Of an input's working range: a smaller error does not show in the cost.
_QUIET = {"print_iter": False, "print_header": False, "print_info": False, "error_on_fail": False}


class KoopmanMPC(Agent):
    """Options: `horizon`, in steps, and the number of thin-plate spline `centres`.

    What is not given is chosen in simulation.
    Attributes: `failed_solves`, after which it follows its last plan."""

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
        steps = random_steps(system, rng)
        starts = _trial_starts(system, rng)
        is_exact = centres is None and lifts_exactly(system)
        localities = (0.0,) if is_exact else _LOCALITIES
        predictors = (
            fit_predictor(system, lifting, steps, locality)
            for lifting in _liftings(system, centres, steps.states, rng)
            for locality in localities
        )
        by_predictor = (_Planner(system, predictor, horizons[0]) for predictor in predictors)
        predictor = _best(system, by_predictor, starts).predictor
        by_horizon = (_Planner(system, predictor, length) for length in horizons)
        self._planner = _best(system, by_horizon, starts)
        self._planner.failures = 0
        self.caveats = (
            *caveats.linearised_terms(system),
            *caveats.target_at_rest(system),
            *caveats.ignored_terminal_cost(system, "its horizon recedes"),
        )
        self.reset()

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        check_whole_numbers(options, horizon=(1, MAX_VARIABLES), centres=(0, 1000))

    @property
    def failed_solves(self) -> int:
        return self._planner.failures

    def reset(self) -> None:
        self._planner.reset()

    def act(self, observation: ArrayLike) -> Array:
        return self._planner.act(self.system.wrapped(self.checked_state(observation)))

    def details(self) -> dict[str, Any]:
        sizes = {"observables": len(self._planner.predictor.A), "horizon": self._planner.horizon}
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
    distances = np.linalg.norm((starts - system.target) / spreads(system, starts), axis=1)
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
    scale = spreads(system, states)
    for count in counts:
        yield ThinPlate(states[rng.integers(len(states), size=count)], scale)


class _Planner:
    def __init__(self, system: System, predictor: Predictor, horizon: int) -> None:
        self.predictor, self.horizon, self.failures = predictor, horizon, 0
        self._system = system
        self._units = np.diff(working_limits(system))[:, 0]
        H, G = _condensed(system, predictor, horizon, self._units)
        self._usable = bool(np.isfinite(H).all() and np.isfinite(G).all())
        low, high = np.tile(
            (system.limits - system.holding_input[:, None]).T / self._units, horizon
        )
        self._solve = _qp_solver(H, G, low, high)
        self._H, self._G, self._room = H, G, (low, high)
        self.reset()

    def reset(self) -> None:
        self._inputs = np.zeros(len(self._H))
        self._multipliers = np.zeros(len(self._H))  # Of the inputs' limits

    def act(self, x: Array) -> Array:
        system, m = self._system, self._system.m
        z = self.predictor.lifting(x[None])[0] - self.predictor.centre
        self._inputs = np.append(self._inputs[m:], self._inputs[-m:])
        self._multipliers = np.append(self._multipliers[m:], self._multipliers[-m:])
        if not self._replan(z):
            self.failures += 1
        u = system.holding_input + self._units * self._inputs[:m]
        return np.asarray(np.clip(u, *system.limits.T))

    def _replan(self, z: Array) -> bool:
        """Whether the QP was solved; if not, the plan stays as it is."""
        if not (self._usable and np.isfinite(z).all()):
            return False
        warm = np.column_stack([self._inputs, self._multipliers])
        # The active-set solver can stall on a stale set, so a cold start is the second try.
        for first in (warm, np.zeros_like(warm)):
            with design.casadi_guard():
                inputs, multipliers = self._solve(z, first).full().T
            if self._is_optimal(inputs, self._G @ z):
                self._inputs, self._multipliers = inputs, multipliers
                return True
        return False

    def control(self, x: Sequence[float]) -> Sequence[float]:
        return list(self.act(np.array(x)).tolist())

    def _is_optimal(self, v: Array, g: Array) -> bool:
        """Whether a step down the gradient, kept within the limits, goes nowhere."""
        low, high = self._room
        moved = np.clip(v - (self._H @ v + g) / self._H.diagonal(), low, high)
        return bool((np.abs(moved - v) <= _SOLVED).all())


def _qp_solver(H: Array, G: Array, low: Array, high: Array) -> Any:
    """A function from z and a first plan to the best plan. A plan is inputs beside multipliers."""
    size = len(H)
    with design.casadi_guard():
        solver = casadi.conic(
            "qp", "qrqp", {"h": casadi.Sparsity.dense(size, size)}, _QUIET | {"max_iter": 10 * size}
        )
        z, warm = casadi.MX.sym("z", G.shape[1]), casadi.MX.sym("warm", size, 2)
        answer = solver(
            h=H, g=casadi.DM(G) @ z, lbx=low, ubx=high, x0=warm[:, 0], lam_x0=warm[:, 1]
        )
        return casadi.Function("plan", [z, warm], [casadi.horzcat(answer["x"], answer["lam_x"])])


def _condensed(
    system: System, predictor: Predictor, horizon: int, units: Array
) -> tuple[Array, Array]:
    """H and G for inputs that count in `units`, with the least of H's diagonal made 1."""
    n, m, size = system.n, system.m, horizon * system.m
    cost = system.derived(design.linearise).without_constant()
    B, R, S = predictor.B * units, cost.R * np.outer(units, units), cost.S * units
    H, G = np.kron(np.eye(horizon), R), np.zeros((size, len(predictor.A)))
    free, forced = np.eye(n, len(predictor.A)), np.zeros((n, size))
    with np.errstate(all="ignore"):
        for step in range(horizon):
            inputs = slice(step * m, (step + 1) * m)
            H[inputs] += S.T @ forced
            H[:, inputs] += forced.T @ S
            G[inputs] += S.T @ free
            forced = np.hstack([free @ B, forced[:, :-m]])
            free = free @ predictor.A
            H, G = H + forced.T @ cost.Q @ forced, G + forced.T @ cost.Q @ free
        scale = H.diagonal().min()
        return (H + H.T) / (2 * scale), G / scale


def _best(system: System, planners: Iterable[_Planner], starts: Array) -> _Planner:
    """The planner with the least cost from these starts."""
    lowest, best = np.inf, None
    for planner in planners:
        total = 0.0
        for start in starts:
            planner.reset()
            total += design.simulate(system, start, planner.control).cost
            if total > lowest:
                break
        if best is None or total < lowest:
            lowest, best = total, planner
    assert best is not None
    return best
