"""A compiled trajectory optimiser: differential dynamic programming with input limits.

    minimise    sum of cost(x_k, u_k) + e_T' P e_T
    subject to  x_{k+1} = step(x_k, u_k),  u_k within the limits,  x_k within the bounds

Limits are met exactly, by a small quadratic programme at each step, and bounds by an augmented
Lagrangian. Once the state has settled at the target, the rest of the horizon is the regulator's, so
the work does not grow with a long, quiet tail.

A saturated input leaves an unstable plant without feedback, and the method then crawls. So a
plan may have defects, as in multiple shooting, under a penalty that rises until they vanish. That
keeps a swing-up upright at its end while its beginning is reshaped.
"""

import sys
from typing import Any

import numpy as np

from koopman_gym.optimum.ddp.augmented_lagrangian import AugmentedLagrangian
from koopman_gym.optimum.ddp.derivatives import Derivatives
from koopman_gym.optimum.ddp.plan import Accuracy, Guess, Plan
from koopman_gym.optimum.ddp.regulator import Regulator
from koopman_gym.optimum.ddp.workspace import Workspace
from koopman_gym.simulation.substep import can_be_implicit
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_STIFF = 30.0  # A decay rate times dt, from which the implicit scheme is the quicker
_ROUNDS = 30  # Of raising the penalties on defects and on crossing bounds
_CLOSE = 1.01  # A plan within this factor of the incumbent is worth finishing.
_INFEASIBLE = 100.0  # Penalties this many times the cost mean that no feasible plan is near.
_FIRST_TOLERANCE = 1e-3  # The first round with defects only has to find the plan's shape.
_NEGLIGIBLE_DEFECTS = 30.0  # In cost tolerances; the cost is corrected for what is left.
_LARGE_DEFECTS = 0.1  # Of the cost. These are closed slowly, or the plan would lose its shape.


class TrajectoryOptimiser:
    """Plans over the regulator's horizon, with its terminal cost. Each thread needs its own.

    Setting `stop[0]` from another thread ends the work within an iteration. `iterations` counts all
    the work so far, which ends once that count reaches `last_iteration`.
    """

    def __init__(
        self, system: System, regulator: Regulator, stop: Any = None, implicit: bool = False
    ) -> None:
        self.system, self._whole_horizon = system, len(regulator.gains)
        self.horizon = self._whole_horizon
        self.stop = np.zeros(1, dtype=np.uint8) if stop is None else stop
        self.iterations, self.last_iteration = 0, sys.maxsize
        is_stiff = system.derived(SymbolicModel).stiffness > _STIFF
        implicit = (implicit or is_stiff) and not system.discrete
        derivatives = system.derived(_implicit if implicit else _explicit)
        self._work = Workspace(system, regulator, derivatives, self.stop)
        self._bounds = AugmentedLagrangian(system, self._work)
        self._accuracy: Accuracy | None = None
        self._identity = np.eye(system.n)

    def shorten(self, steps_left: int) -> None:
        """Plan only the last steps of the horizon from now on."""
        self.horizon = steps_left
        self._work.request["elapsed"] = self._whole_horizon - steps_left

    def restrict(self, limits: Array, margins: Array | None) -> None:
        """From now on keep to these `limits` (m, 2), and by these `margins` (k, n) from the bounds.
        Their last row holds for all later steps."""
        self._work.problem.limits[:] = limits
        kept = self._work.policy.margins
        kept[:] = 0.0 if margins is None else margins[-1]
        if margins is not None:
            kept[: len(margins)] = margins[: len(kept)]

    @property
    def must_stop(self) -> bool:
        return bool(self.stop[0]) or self.iterations >= self.last_iteration

    def defect_cost_to_target(self, start: Array) -> float:
        """The cost of one defect from here to the target, at a penalty of 1."""
        problem = self._work.problem
        defect = self.system.difference(start, problem.target) * problem.has_defects
        return float(0.5 * problem.defect_weights @ defect**2)

    def solve(
        self, start: Array, guess: Guess | Plan, accuracy: Accuracy, incumbent: float = np.inf
    ) -> Plan | None:
        """The local optimum near a guess. None if the guess fails, or is clearly not going to come
        near the `incumbent`, which is the best cost so far."""
        request, report = self._work.request, self._work.report
        if self.iterations >= self.last_iteration:
            return None
        self._set_accuracy(accuracy)
        self._load(start, guess, incumbent)
        for turn in range(_ROUNDS):
            request["iterations"] = min(accuracy.iterations, self.last_iteration - self.iterations)
            self._work.run()
            failed, length, iterations, total, bound_cost, defect_cost, remaining = report.item()
            self.iterations += iterations
            if failed:
                return None
            # Closing the defects would cost about as much again as their penalty.
            cost = total - bound_cost + defect_cost
            is_continuous = defect_cost <= _NEGLIGIBLE_DEFECTS * accuracy.cost_tolerance * cost
            feasibility = self._bounds.judge(accuracy, cost)
            is_solved = is_continuous and feasibility.met
            penalties = bound_cost + defect_cost
            is_infeasible = turn >= 2 and penalties > _INFEASIBLE * (total - penalties)
            if is_solved or is_infeasible or self.must_stop:
                break
            if total - bound_cost - 3 * remaining > _CLOSE * incumbent:
                return None
            if not feasibility.met:
                self._bounds.tighten(feasibility, cost)
            if not is_continuous:
                request["defect_penalty"] *= 3 if defect_cost > _LARGE_DEFECTS * cost else 10
            self._carry_on(accuracy)
        policy = self._work.policy
        return Plan(
            states=policy.states[: length + 1].copy(),
            inputs=policy.inputs[:length].copy(),
            gains=policy.gains[:length].copy(),
            cost=cost,
            remaining=remaining / cost if cost else 0.0,
            feasible=is_continuous and feasibility.inside,
            multipliers=policy.multipliers[: length + 1].copy(),
            penalty=float(request["bound_penalty"]),
            rigidity=float(request["defect_penalty"]),
        )

    def _set_accuracy(self, accuracy: Accuracy) -> None:
        request = self._work.request
        request["cost_tolerance"] = accuracy.cost_tolerance
        if accuracy is not self._accuracy:
            for name in ("step_tolerance", "negligible_tail", "trials"):
                request[name] = getattr(accuracy, name)
            self._bounds.keep_clear(accuracy.margin)
            self._accuracy = accuracy

    def _load(self, start: Array, guess: Guess | Plan, incumbent: float) -> None:
        request, policy, length = self._work.request, self._work.policy, len(guess.inputs)
        self._work.report["length"] = length
        policy.states[: length + 1] = guess.states
        policy.inputs[:length] = guess.inputs
        policy.gains[:length] = guess.gains
        if length:
            policy.inputs[0] += guess.gains[0] @ self.system.difference(start, guess.states[0])
        policy.states[0] = start
        policy.corrections.fill(0)
        request["candidates"] = 0
        if isinstance(guess, Guess) and guess.pieces is not None:
            count = request["candidates"] = len(guess.pieces.levels)
            self._work.pieces.levels[:count], self._work.pieces.switches[:count] = guess.pieces
        self._bounds.begin(guess if isinstance(guess, Plan) else None)

        opening = guess if isinstance(guess, Guess) and not guess.is_path else None
        penalty = guess.rigidity if isinstance(guess, Plan) else guess.defect_penalty
        request["incumbent"] = _CLOSE * incumbent
        request["defect_penalty"] = penalty
        # No better plan can share an opening that has already cost more than the best.
        request["opening_budget"] = incumbent if opening else np.inf
        request["approach_steps"] = opening.approach_steps if opening else 0
        if penalty:
            policy.defects.fill(0)
            policy.shifts.fill(0)
            policy.drift_gains[:length] = self._identity if opening else 0
            if isinstance(guess, Guess):
                request["cost_tolerance"] = max(request["cost_tolerance"], _FIRST_TOLERANCE)

    def _carry_on(self, accuracy: Accuracy) -> None:
        """The next round starts from exactly the last one's path."""
        request = self._work.request
        request["cost_tolerance"] = accuracy.cost_tolerance
        request["opening_budget"] = np.inf
        request["approach_steps"] = request["candidates"] = 0
        self._work.policy.drift_gains.fill(0)


def _explicit(system: System) -> Derivatives:
    return Derivatives(system, implicit=False)


def _implicit(system: System) -> Derivatives:
    return Derivatives(system, implicit=can_be_implicit(system))
