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

from koopman_agents.lifted_predictor import (
    Predictor,
    ThinPlate,
    fit_predictor,
    random_steps,
    spreads,
)
from koopman_agents.working_range import working_limits
from koopman_gym.agent.interface import Agent
from koopman_gym.errors import DesignError
from koopman_gym.koopman.closure import find_closure
from koopman_gym.optimum.exact import has_exact_optimum
from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.simulation.trajectory import simulate
from koopman_gym.systems.system import System
from koopman_gym.values import Array, check_whole_numbers, whole_number

MAX_VARIABLES = 400

_CENTRES = (0, 20, 100)
_LOCALITIES = (0.0, 0.5, 1.0)
_TRIAL_RANKS = [0, 1, 4, 15, 40, 80]  # Among 100 starts, the farthest first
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
        longest = MAX_VARIABLES // system.m
        usual = [min(int(np.clip(system.steps // share, 2, 80)), longest) for share in (10, 25, 5)]
        horizons = usual if horizon is None else [whole_number(horizon, "horizon", most=longest)]
        rng = np.random.default_rng(
            np.random.SeedSequence(whole_number(seed, "seed", 0), spawn_key=(6,))
        )
        steps, starts = random_steps(system, rng), system.sample_starts(rng, 100)
        far_first = np.argsort(
            -np.linalg.norm((starts - system.target) / spreads(system, starts), axis=1)
        )
        starts = starts[far_first[_TRIAL_RANKS]]
        predictors = (
            fit_predictor(system, lifting, steps, locality)
            for lifting in _liftings(system, centres, steps[0], rng)
            for locality in (
                _LOCALITIES[:1] if has_exact_optimum(system) and centres is None else _LOCALITIES
            )
        )
        best = _best(
            system, (_Planner(system, p, horizons[0]) for p in predictors), starts
        ).predictor
        self._planner = _best(
            system, (_Planner(system, best, h) for h in dict.fromkeys(horizons)), starts
        )
        self._planner.failures = 0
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
        return self._planner.act(self._state(observation))

    def details(self) -> dict[str, Any]:
        sizes = {"observables": len(self._planner.predictor.A), "horizon": self._planner.horizon}
        return sizes | {"failed_solves": self.failed_solves}


def _liftings(
    system: System, centres: int | None, states: Array, rng: np.random.Generator
) -> Iterator[Callable[[Array], Array]]:
    model = system.derived(find_closure).model if centres is None else None
    if model is not None:
        yield model.lift
    if model is None or model.input_kind != "linear":
        scale = spreads(system, states)
        for count in _CENTRES if centres is None else [whole_number(centres, "centres", 0)]:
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
        self._plan = np.zeros((len(self._H), 2))  # Inputs, and their limits' multipliers

    def act(self, x: Array) -> Array:
        system, z = self._system, self.predictor.lifting(x[None])[0] - self.predictor.centre
        self._plan = np.vstack([self._plan[system.m :], self._plan[-system.m :]])
        # The active-set solver can stall on a stale set, so a cold start is the second try.
        firsts = (self._plan, 0 * self._plan) if self._usable and np.isfinite(z).all() else ()
        for first in firsts:
            with casadi_guard():
                plan = self._solve(z, first).full()
            if self._is_optimal(plan[:, 0], self._G @ z):
                self._plan = plan
                break
        else:
            self.failures += 1
        u = system.holding_input + self._units * self._plan[: system.m, 0]
        return np.asarray(np.clip(u, *system.limits.T))

    def control(self, _: int, x: Sequence[float]) -> Sequence[float]:
        return list(self.act(np.array(x)).tolist())

    def _is_optimal(self, v: Array, g: Array) -> bool:
        """Whether a step down the gradient, kept within the limits, goes nowhere."""
        low, high = self._room
        moved = np.clip(v - (self._H @ v + g) / self._H.diagonal(), low, high)
        return bool((np.abs(moved - v) <= _SOLVED).all())


def _qp_solver(H: Array, G: Array, low: Array, high: Array) -> Any:
    """A function from z and a first plan to the best plan. A plan is inputs beside multipliers."""
    size = len(H)
    with casadi_guard():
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
    B, R = predictor.B * units, system.R * np.outer(units, units)
    H, G = np.kron(np.eye(horizon), R), np.zeros((size, len(predictor.A)))
    free, forced = np.eye(n, len(predictor.A)), np.zeros((n, size))
    with np.errstate(all="ignore"):
        for _ in range(horizon):
            forced = np.hstack([free @ B, forced[:, :-m]])
            free = free @ predictor.A
            H, G = H + forced.T @ system.Q @ forced, G + forced.T @ system.Q @ free
        scale = H.diagonal().min()
        return (H + H.T) / (2 * scale), G / scale


def _best(system: System, planners: Iterable[_Planner], starts: Array) -> _Planner:
    """The planner with the least cost from these starts."""
    lowest, best = np.inf, None
    for planner in planners:
        total = 0.0
        for start in starts:
            planner.reset()
            total += simulate(system, start, planner.control).cost
            if total > lowest:
                break
        if best is None or total < lowest:
            lowest, best = total, planner
    assert best is not None
    return best
