"""The numerical optimum: the best of several direct solves, replayed through the environment.

A replayed cost is one that a controller really achieves, so it is an upper bound on the optimum.
"""

import io
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import casadi
import numpy as np

from koopman_gym.errors import SolverError
from koopman_gym.evaluation.guesses import guesses
from koopman_gym.koopman.linear_quadratic import LinearQuadratic
from koopman_gym.simulation import cache
from koopman_gym.simulation.shooting import Plan, Shooting
from koopman_gym.simulation.stepper import State
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.simulation.trajectory import Trajectory, simulate
from koopman_gym.systems.system import System
from koopman_gym.systems.values import Array

SOLVER_OPTIONS: dict[str, Any] = {
    "ipopt.tol": 1e-9,
    "ipopt.max_iter": 300,
    "ipopt.mu_strategy": "adaptive",
    "ipopt.bound_relax_factor": 0.0,
}
MAX_SIZE = 200_000_000  # In steps x (states + inputs)^3, which the solver's work grows with.
MAX_STEPS = 100_000

_AGREEING_GUESSES, _WIDE = 5, 7
_SAME_COST = 1e-6
_FAITHFUL = 1e-4  # The replay's excess over the optimum is of second order in this mismatch.
_REFINEMENTS = (1, 2, 4, 8)
_METHOD = {
    "evaluation": ("numerical", "guesses"),
    "simulation": (
        "shooting",
        "symbolic",
        "stepper",
        "closed_form",
        "taylor",
        "tableau",
        "careful",
        "trajectory",
    ),
}


class NumericalOptimum:
    """Get it with `system.derived(NumericalOptimum)`."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._levels: dict[int, tuple[Shooting, Any]] = {}
        # The method's own source is part of the key, so no change to it can serve a stale result.
        self._method = cache.content_key(
            casadi.__version__,
            *(
                files("koopman_gym").joinpath(package, f"{module}.py").read_bytes()
                for package, modules in _METHOD.items()
                for module in modules
            ),
        )

    def trajectory(self, start: Array) -> Trajectory:
        """The best episode found from `start`; SolverError if there is none."""
        key = cache.content_key(
            self._system.fingerprint, start.tolist(), self._method, SOLVER_OPTIONS
        )
        if (stored := cache.read("optima", key)) is not None:
            return Trajectory(**np.load(io.BytesIO(stored)))
        best = self._search(start)
        packed = io.BytesIO()
        np.savez(packed, states=best.states, inputs=best.inputs, costs=best.costs)
        cache.write("optima", key, packed.getvalue())
        return best

    def _search(self, start: Array) -> Trajectory:
        system = self._system
        if np.array_equal(start, system.target):
            states = np.tile(start, (system.steps + 1, 1))
            inputs = np.tile(system.holding_input, (system.steps, 1))
            return Trajectory(states, inputs, np.zeros(system.steps))
        if system.m == 0:
            if (free := simulate(system, start, lambda *_: ())).diverged:
                raise SolverError(f"From {start.tolist()} the state leaves the bounds. Widen them.")
            return free
        if system.steps > MAX_STEPS or system.steps * (system.n + system.m) ** 3 > MAX_SIZE:
            raise SolverError(
                f"{system.steps:,} steps of {system.n} states are too many to solve numerically. "
                "Use fewer steps, or limits so wide that an exact optimum holds."
            )
        plans: list[Plan] = []
        for guess in guesses(system, start):
            plans.append(self._level(1)[0].solve(*guess))
            best = min(plans, key=lambda plan: (not plan.solved, plan.cost))
            agreeing = sum(_agree(plan, best) for plan in plans)
            # Once guesses have disagreed there are several local optima, so the search goes wider.
            if agreeing >= _AGREEING_GUESSES and (agreeing == len(plans) or len(plans) >= _WIDE):
                break
        solved = sorted((plan for plan in plans if plan.solved), key=lambda plan: plan.cost)
        for plan in solved:
            if (replay := self._polish(plan)) is not None:
                return replay
        cause = "no solution survived its replay" if solved else f"IPOPT: {plans[0].status}"
        raise SolverError(
            f"No optimum was found from {start.tolist()} ({cause}). The input may be too weak to "
            "keep this start inside the bounds: widen the limits or the bounds, or start nearer."
        )

    def _polish(self, plan: Plan) -> Trajectory | None:
        """Refine the solver's integrator until the environment confirms the plan's cost."""
        replays = []
        for refinement in _REFINEMENTS:
            if refinement > 1:
                plan = self._level(refinement)[0].solve(plan.states, plan.inputs)
            if not plan.solved:
                break
            replay = self._replay(plan, self._level(refinement)[1])
            mismatch = abs(replay.cost - plan.cost) / (abs(plan.cost) + 1e-9)
            if not replay.diverged and mismatch < 100 * _FAITHFUL:
                replays.append(replay)
            if mismatch < _FAITHFUL or self._system.discrete:
                break
        return min(replays, key=lambda replay: replay.cost, default=None)

    def _replay(self, plan: Plan, jacobians: Any) -> Trajectory:
        """Follow the plan with time-varying LQR: open loop, an unstable plant would drift off."""
        system = self._system
        n, m, steps = system.n, system.m, system.steps
        A, B = (
            np.nan_to_num(np.moveaxis(part.full().reshape(n, steps, -1), 1, 0))
            for part in jacobians(plan.states[:-1].T, plan.inputs.T)
        )
        margin = 1e-6 * np.diff(system.limits)[:, 0]
        free = (plan.inputs > system.limits[:, 0] + margin) & (
            plan.inputs < system.limits[:, 1] - margin
        )
        Q = system.Q + 1e-6 * max(np.abs(system.Q).max(), 1e-6) * np.eye(n)
        gains, P = np.empty((steps, m, n)), Q
        with np.errstate(all="ignore"):
            for k in reversed(range(steps)):
                local = LinearQuadratic(A[k], B[k] * free[k], Q, system.R, np.zeros((n, m)), True)
                gains[k], P = local.backward_step(P)
        gains[~np.isfinite(gains)] = 0

        def control(k: int, state: State) -> Sequence[float]:
            action: list[float] = (plan.inputs[k] - gains[k] @ (state - plan.states[k])).tolist()
            return action

        return simulate(system, plan.states[0], control)

    def _level(self, refinement: int) -> tuple[Shooting, Any]:
        """The solver with `refinement` times the substeps, and its step's Jacobians."""
        if refinement not in self._levels:
            system, model = self._system, self._system.derived(SymbolicModel)
            step = model.step(model.substeps(), refinement)
            x, u = step.sx_in()
            slopes = [casadi.jacobian(step(x, u)[0], variable) for variable in (x, u)]
            jacobians = casadi.Function("slopes", [x, u], slopes).map(system.steps)
            self._levels[refinement] = (
                Shooting(system, step, system.steps, SOLVER_OPTIONS),
                jacobians,
            )
        return self._levels[refinement]


def _agree(plan: Plan, other: Plan) -> bool:
    return plan.solved and abs(plan.cost - other.cost) <= _SAME_COST * abs(other.cost) + 1e-12
