"""The same problem by another method: direct collocation, solved with IPOPT.

It is a hundred times slower than the compiled optimiser, and settles some cases that it cannot.
"""

from typing import Any

import casadi
import numpy as np

from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.tol": 1e-8,
    "ipopt.max_iter": 200,
    "ipopt.mu_strategy": "adaptive",
    "ipopt.bound_relax_factor": 0.0,
    # The problem is scaled already. MUMPS's own scaling overflows along a chain of decaying states.
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.mumps_scaling": 0,
    "ipopt.expect_infeasible_problem": "yes",
}
_DEGREE = 3  # Radau's points then give order 5, and damp stiff modes.
_MOST_PIECES = 4  # Of one step


class Collocation:
    """Get it with `system.derived(Collocation)`. IPOPT's tolerances are absolute, so every
    variable is counted from the target in scales, and the cost in that of the guess."""

    def __init__(self, system: System, most_pieces: int = _MOST_PIECES) -> None:
        self._system = system
        n, m, steps = system.n, system.m, system.steps
        pieces = min(system.derived(SymbolicModel).substeps(), most_pieces)
        self._points = 1 if system.discrete else pieces * _DEGREE
        with casadi_guard():
            start, unit = casadi.MX.sym("start", n), casadi.MX.sym("unit")
            stages = casadi.MX.sym("stages", m + self._points * n, steps)
            beginnings = casadi.horzcat(start, stages[-n:, : steps - 1])
            defects, costs = _step(system, pieces).map(steps)(beginnings, stages)
            model = system.derived(SymbolicModel)
            terminal = casadi.Function("terminal", [model.x], [model.terminal_cost])
            last = system.target + system.scales.states * stages[-n:, -1]
            weights = system._step_weights(steps)
            problem = {
                "x": casadi.vec(stages),
                "p": casadi.vertcat(start, unit),
                "f": (costs @ weights + weights[-1] * terminal(last)) / unit,
                "g": casadi.vec(defects),
            }
            self._solver = casadi.nlpsol("collocation", "ipopt", problem, _OPTIONS)
        # Like the environment, this checks the bounds only at the end of a step.
        within_step = np.tile([[-np.inf], [np.inf]], (self._points - 1) * n)
        sides = [self._scaled_inputs(system.limits.T), within_step, self._scaled(system.bounds.T)]
        self._low, self._high = np.tile(np.hstack(sides), steps)

    def solve(self, states: Array, inputs: Array) -> tuple[Array, Array, float] | None:
        """Better states (steps + 1, n) and inputs (steps, m), and their cost; None on failure."""
        system, scales = self._system, self._system.scales
        scaled = self._scaled(np.where(system.angle, np.unwrap(states, axis=0), states))
        guess = np.hstack([self._scaled_inputs(inputs), np.tile(scaled[1:], self._points)])
        unit = system.state_costs(states).mean() or scales.cost
        with casadi_guard():
            answer = self._solver(
                x0=guess.ravel(),
                p=np.append(scaled[0], unit),
                lbx=self._low,
                ubx=self._high,
                lbg=0,
                ubg=0,
            )
            solved = self._solver.stats()["success"]
            stages, cost = answer["x"].full().reshape(guess.shape), float(answer["f"]) * unit
        if not solved:
            return None
        reached = system.target + scales.states * stages[:, -system.n :]
        inputs = system.holding_input + scales.inputs * stages[:, : system.m]
        return np.vstack([states[0], reached]), inputs, cost

    def _scaled(self, states: Array) -> Array:
        return (states - self._system.target) / self._system.scales.states

    def _scaled_inputs(self, inputs: Array) -> Array:
        return (inputs - self._system.holding_input) / self._system.scales.inputs


def _step(system: System, pieces: int) -> Any:
    """A function from a step's first state and its variables to its defects and its cost."""
    model, scales, n = system.derived(SymbolicModel), system.scales, system.n
    plant = casadi.Function("plant", [model.x, model.u], [model.f, model.cost_rate])
    first, v = casadi.SX.sym("first", n), casadi.SX.sym("v", system.m)
    points = casadi.SX.sym("points", n, 1 if system.discrete else pieces * _DEGREE)

    def rates(z: Any) -> tuple[Any, Any]:
        f, cost = plant(system.target + scales.states * z, system.holding_input + scales.inputs * v)
        return (f - system.discrete * system.target) / scales.states, cost

    if system.discrete:
        reached, cost = rates(first)
        defects = [reached - points]
    else:
        slopes, _, weights = casadi.collocation_coeff(casadi.collocation_points(_DEGREE, "radau"))
        defects, cost, beginning, h = [], 0, first, system.dt / pieces
        for piece in casadi.horzsplit(points, _DEGREE):
            derivatives = casadi.horzcat(beginning, piece) @ slopes
            for j in range(_DEGREE):
                f, cost_rate = rates(piece[:, j])
                defects.append(h * f - derivatives[:, j])
                cost += h * weights[j] * cost_rate
            beginning = piece[:, -1]
    variables = casadi.vertcat(v, casadi.vec(points))
    return casadi.Function("step", [first, variables], [casadi.vertcat(*defects), cost])
