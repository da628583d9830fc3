"""An episode's optimal control problem by direct multiple shooting, for IPOPT or Fatrop.

Both solvers' tolerances are absolute. So every variable is counted from the target in scales, and
the cost in the mean step cost of the first guess.
"""

import time
from typing import NamedTuple

import casadi
import numpy as np

from koopman_gym import design

TOLERANCE = 1e-6  # Of a step, in scales, as in the environments; and of the solvers
SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
ARRIVAL = 0.3  # When the first guess reaches the target, as a share of the horizon
MOST_EXPANDED = 3_000_000  # Operations x columns. A larger graph takes longer to build than to use.
MOST_ITERATIONS = 1000
OPTIONS = {
    "ipopt": {
        "ipopt": {"print_level": 0, "sb": "yes", "tol": TOLERANCE, "max_iter": MOST_ITERATIONS},
    },
    "fatrop": {
        "structure_detection": "auto",
        "fatrop": {"print_level": 0, "tol": TOLERANCE, "max_iter": MOST_ITERATIONS},
    },
}


class Solve(NamedTuple):
    cost: float  # NaN unless the solver converged
    seconds: float
    function_seconds: float  # The part that CasADi spent on functions and derivatives


def fewest_substeps(system, episodes):
    """Of Runge-Kutta 4, that bring 99 steps in 100 of these episodes to the tolerance.

    The error is measured against finer substeps, as the episodes' own is near the tolerance.
    """
    states = np.vstack([episode.states[:-1] for episode in episodes])
    inputs = np.vstack([episode.inputs for episode in episodes])
    for substeps in SUBSTEPS:
        coarse, fine = (
            design.casadi_step(system, count)(states.T, inputs.T)[0].full().T
            for count in (substeps, 4 * substeps)
        )
        errors = np.abs(coarse - fine) / system.scales.states
        if np.quantile(errors.max(axis=1), 0.99) <= TOLERANCE:
            break
    return substeps


class Shooting:
    """The variables are x0, u0, x1, u1, ..., as Fatrop needs them. The catalogue has no Qf."""

    def __init__(self, system, solver, substeps):
        assert not system.Qf.any()
        self.system, n, steps = system, system.n, system.steps
        step = self._scaled_step(substeps)
        stages, last = casadi.MX.sym("stages", n + system.m, steps), casadi.MX.sym("last", n)
        start, unit = casadi.MX.sym("start", n), casadi.MX.sym("unit")
        reached, costs = step.map(steps)(stages)
        defects = casadi.horzcat(stages[:n, 1:], last) - reached
        constraints = [defects[:, 0], stages[:n, 0] - start, casadi.vec(defects[:, 1:])]
        problem = {
            "x": casadi.vertcat(casadi.vec(stages), last),
            "p": casadi.vertcat(start, unit),
            "f": casadi.sum2(costs) / unit,
            "g": casadi.vertcat(*constraints),
        }
        options = OPTIONS[solver] | {
            "expand": step.n_instructions() * steps * (n + system.m) <= MOST_EXPANDED,
            "equality": [True] * n * (steps + 1),
            "print_time": False,
            "record_time": True,
            "show_eval_warnings": False,
            "calc_lam_p": False,
        }
        self._solver = casadi.nlpsol("shooting", solver, problem, options)
        self._low, self._high = (
            self._variables(np.tile(bound, (steps + 1, 1)), limit)
            for bound, limit in zip(system.bounds.T, system.limits.T, strict=True)
        )

    def solve(self, start):
        """From a straight line to the target, with the holding input."""
        system = self.system
        shares = np.minimum(np.linspace(0, 1 / ARRIVAL, system.steps + 1), 1)
        line = start + np.outer(shares, system.difference(system.target, start))
        guess, unit = self._variables(line, system.holding_input), system.state_costs(line).mean()
        parameters = np.append(guess[: system.n], unit)
        began = time.process_time()
        answer = self._solver(x0=guess, p=parameters, lbx=self._low, ubx=self._high, lbg=0, ubg=0)
        seconds, stats = time.process_time() - began, self._solver.stats()
        in_functions = sum(stats[key] for key in stats if key.startswith("t_proc_nlp"))
        return Solve(
            float(answer["f"]) * unit if stats["success"] else np.nan, seconds, in_functions
        )

    def _scaled_step(self, substeps):
        system, scales = self.system, self.system.scales
        z, v = casadi.SX.sym("z", system.n), casadi.SX.sym("v", system.m)
        reached, cost = design.casadi_step(system, substeps)(
            system.target + scales.states * z, system.holding_input + scales.inputs * v
        )
        results = [(reached - system.target) / scales.states, cost]
        return casadi.Function("step", [casadi.vertcat(z, v)], results, {"cse": True})

    def _variables(self, states, inputs):
        """From states (steps + 1, n), and one input for all steps."""
        system = self.system
        z = (states - system.target) / system.scales.states
        v = np.tile((inputs - system.holding_input) / system.scales.inputs, (system.steps, 1))
        return np.append(np.hstack([z[:-1], v]), z[-1])
