"""A compiled trajectory optimiser: differential dynamic programming with input limits.

    minimise    sum of cost(x_k, u_k) + e_T' P e_T
    subject to  x_{k+1} = step(x_k, u_k),  u_k within the limits,  x_k within the bounds

Limits are met exactly, by a small quadratic programme at each step, and bounds by an augmented
Lagrangian. Once the state has settled at the target, the rest of the horizon is the regulator's, so
the work does not grow with a long, quiet tail.

A saturated input leaves an unstable plant without feedback, and the method then crawls. So the
state may be allowed to jump after each step, at a charge that rises until the jumps vanish. That
keeps a swing-up upright at its end while its beginning is reshaped.
"""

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
_ROUNDS = 30  # Of raising the charges for jumps and for crossing bounds
_CLOSE = 1.01  # A plan within this factor of the cost to beat is worth finishing.
_HOPELESS = 100.0  # Charges this many times the cost mean that no feasible plan is near.
_FIRST_TOLERANCE = 1e-3  # The first round with jumps only has to find the plan's shape.
_NEGLIGIBLE_JUMPS = 30.0  # In cost tolerances; the cost is corrected for what is left.
_LARGE_JUMPS = 0.1  # Of the cost. Such jumps are squeezed gently, or the plan would lose its shape.


class TrajectoryOptimiser:
    """Plans over the regulator's horizon, with its terminal cost. Each thread needs its own.

    Setting `stop[0]` from another thread ends the work within an iteration. `iterations` counts all
    the work so far.
    """

    def __init__(
        self, system: System, regulator: Regulator, stop: Any = None, implicit: bool = False
    ) -> None:
        self.system, self._whole_horizon = system, len(regulator.gains)
        self.horizon = self._whole_horizon
        self.stop = np.zeros(1, dtype=np.uint8) if stop is None else stop
        self.iterations = 0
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

    def jump_charge(self, start: Array) -> float:
        """What it costs, at a rigidity of 1, to jump from here to the target."""
        task = self._work.task
        jump = self.system.difference(start, task.target) * task.may_jump
        return float(0.5 * task.jump_weights @ jump**2)

    def solve(
        self, start: Array, guess: Guess | Plan, accuracy: Accuracy, to_beat: float = np.inf
    ) -> Plan | None:
        """The local optimum near a guess. None if the guess fails, or is clearly not going to come
        near the cost `to_beat`."""
        request, report = self._work.request, self._work.report
        self._set_accuracy(accuracy)
        self._load(start, guess, to_beat)
        for turn in range(_ROUNDS):
            self._work.run()
            failed, length, iterations, total, bounds_charge, jumps_charge, remaining = (
                report.item()
            )
            self.iterations += iterations
            if failed:
                return None
            # Removing the jumps would cost about as much again as they are charged.
            cost = total - bounds_charge + jumps_charge
            is_rigid = jumps_charge <= _NEGLIGIBLE_JUMPS * accuracy.cost_tolerance * cost
            verdict = self._bounds.judge(accuracy, cost)
            charges = bounds_charge + jumps_charge
            hopeless = turn >= 2 and charges > _HOPELESS * (total - charges)
            if (is_rigid and verdict.met) or hopeless or self.stop[0]:
                break
            if total - bounds_charge - 3 * remaining > _CLOSE * to_beat:
                return None
            if not verdict.met:
                self._bounds.tighten(verdict, cost)
            if not is_rigid:
                request["rigidity"] *= 3 if jumps_charge > _LARGE_JUMPS * cost else 10
            self._carry_on(accuracy)
        policy = self._work.policy
        return Plan(
            states=policy.states[: length + 1].copy(),
            inputs=policy.inputs[:length].copy(),
            gains=policy.gains[:length].copy(),
            cost=cost,
            remaining=remaining / cost if cost else 0.0,
            feasible=is_rigid and verdict.inside,
            multipliers=policy.multipliers[: length + 1].copy(),
            penalty=float(request["penalty"]),
            rigidity=float(request["rigidity"]),
        )

    def _set_accuracy(self, accuracy: Accuracy) -> None:
        request = self._work.request
        request["cost_tolerance"] = accuracy.cost_tolerance
        if accuracy is not self._accuracy:
            for name in ("step_tolerance", "negligible_tail", "iterations", "trials"):
                request[name] = getattr(accuracy, name)
            self._bounds.keep_clear(accuracy.margin)
            self._accuracy = accuracy

    def _load(self, start: Array, guess: Guess | Plan, to_beat: float) -> None:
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
        request["to_beat"] = _CLOSE * to_beat
        request["rigidity"] = guess.rigidity
        # No better plan can share an opening that has already cost more than the best.
        request["opening_budget"] = to_beat if opening else np.inf
        request["approach_steps"] = opening.approach_steps if opening else 0
        if guess.rigidity:
            policy.jumps.fill(0)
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
