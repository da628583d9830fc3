"""An optimal-control problem by multiple shooting, solved with IPOPT.

minimise    sum of cost(x_k, u_k) + e_N' P e_N
subject to  x_{k+1} = step(x_k, u_k),  u_k within the limits,  x_k within the bounds
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from koopman_gym.systems.system import System
from koopman_gym.systems.values import Array

_QUIET = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
}
_INSET = 1e-5  # Of the bounds' width: a plan that rides a bound must not cross it when replayed.


@dataclass(frozen=True, eq=False)
class Plan:
    """States (N + 1, n) and inputs (N, m). `status` is IPOPT's."""

    states: Array
    inputs: Array
    cost: float
    solved: bool
    status: str
    multipliers: dict[str, Any]


class Shooting:
    def __init__(
        self,
        system: System,
        step: Any,
        steps: int,
        options: Mapping[str, Any],
        terminal: Array | None = None,
    ) -> None:
        n, m = system.n, system.m
        self._m, self._steps = m, steps
        start, stages = casadi.MX.sym("start", n), casadi.MX.sym("stages", m + n, steps)
        inputs, states = stages[:m, :], stages[m:, :]
        reached, costs = step.map(steps)(casadi.horzcat(start, states[:, : steps - 1]), inputs)
        objective = casadi.sum2(costs)
        if terminal is not None:
            objective += casadi.bilin(terminal, *[states[:, -1] - system.target] * 2)
        problem = {"x": casadi.vec(stages), "p": start, "f": objective}
        problem["g"] = casadi.vec(reached - states)
        # Expanding makes each iteration quicker, but takes long for a large step function.
        expand = step.n_instructions() * steps < 150_000
        self._solver = casadi.nlpsol(
            "ocp", "ipopt", problem, {**_QUIET, **options, "expand": expand}
        )
        inset = _INSET * np.diff(system.bounds) * [1, -1]
        low, high = np.tile(np.vstack([system.limits, system.bounds + inset]).T, steps)
        self._sides = {"lbx": casadi.DM(low), "ubx": casadi.DM(high), "lbg": 0, "ubg": 0}

    def solve(
        self, states: Array, inputs: Array, multipliers: Mapping[str, Any] | None = None
    ) -> Plan:
        """Improve a guess, whose first state is the start; `multipliers` are an earlier plan's."""
        guess = np.hstack([inputs, states[1:]]).ravel()
        answer = self._solver(x0=guess, p=states[0], **self._sides, **(multipliers or {}))
        stages, stats = answer["x"].full().reshape(self._steps, -1), self._solver.stats()
        return Plan(
            np.vstack([states[0], stages[:, self._m :]]),
            stages[:, : self._m],
            float(answer["f"]),
            stats["success"],
            stats["return_status"],
            {"lam_x0": answer["lam_x"], "lam_g0": answer["lam_g"]},
        )
