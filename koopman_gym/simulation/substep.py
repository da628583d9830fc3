"""One substep of a System in CasADi symbols, with its error estimate.

The environment's adaptive steps and the optimiser's are both made of these.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.simulation.schemes import DORMAND_PRINCE, RODAS
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems.system import System

_SMALL_STATE = 0.1  # Of its scale. Below this, a state's error is judged as if it were this large.
_NEAREST = 1e-5  # In scales. Nearer the target than this, errors are round-off.
_ROUND_OFF = 1e-4  # Of the target's own size, which limits the digits left for the error from it.
_MAX_ELIMINATION = 1_000_000  # Operations. Past this the implicit scheme is not worth building.


@dataclass(frozen=True, eq=False)
class Substep:
    """From the state `x` under the input `u`, over a `share` of one step; all are CasADi columns.

    `error` has an entry for each state. `squared_error` is relative, and covers the cost too.
    """

    x: Any
    u: Any
    share: Any
    reached: Any
    cost: Any
    error: Any
    squared_error: Any

    @property
    def point(self) -> Any:
        return casadi.vertcat(self.x, self.u, self.share)

    @property
    def result(self) -> Any:
        return casadi.densify(casadi.vertcat(self.reached, self.cost, self.squared_error))

    def function(self) -> Any:
        return casadi.Function(
            "substep", [self.point], [self.result], ["point"], ["result"], {"cse": True}
        )


def can_be_implicit(system: System) -> bool:
    """Whether elimination on the Jacobian's pattern is a job of reasonable size."""
    model = system.derived(SymbolicModel)
    with casadi_guard():
        filled = np.array(casadi.DM(casadi.jacobian_sparsity(model.f, model.x), 1)) != 0
    work = 0
    for k in range(system.n):
        below, right = filled[k + 1 :, k], filled[k, k + 1 :]
        filled[k + 1 :, k + 1 :] |= np.outer(below, right)
        work += int(below.sum() * right.sum())
    return work <= _MAX_ELIMINATION


def substep(system: System, equations: Any, implicit: bool) -> Substep:
    """Call it inside `casadi_guard`, with `equations` in the SymbolicModel's symbols.

    A map's substep is its whole step, with no error.
    """
    model, n = system.derived(SymbolicModel), system.n
    x, u, share = model.x, model.u, casadi.SX.sym("share")
    rates = casadi.vertcat(equations, model.cost_rate)
    if system.discrete:
        return Substep(x, u, share, equations, model.cost_rate, casadi.SX(n, 1), casadi.SX(0))

    def f(y: Any) -> Any:
        return casadi.substitute(rates, x, y[:n])

    start, h = casadi.vertcat(x, 0), share * system.dt
    if implicit:
        slopes = casadi.horzcat(casadi.jacobian(rates, x), casadi.SX(n + 1, 1))
        matrix = casadi.SX.eye(n + 1) / (RODAS.gamma * h) - slopes
        end, error = RODAS.step(f, start, h, _elimination(matrix))
        # This method never evaluates the equations at its result, where they may be undefined.
        error += 1e-30 * h * f(end)
    else:
        end, error = DORMAND_PRINCE.step(f, start, h)
    squared_error = casadi.sumsqr(error / _sizes(system, x, u, end))
    return Substep(x, u, share, end[:n], end[n], error[:n], squared_error)


def _sizes(system: System, x: Any, u: Any, end: Any) -> Any:
    """What errors are relative to. Near the target, everything is judged on a finer scale."""
    scales, n = system.scales, system.n
    offsets = casadi.vertcat(x - system.target, u - casadi.DM(system.holding_input))
    distance = casadi.norm_2(offsets * (1 / np.append(scales.states, scales.inputs)))
    floor = _SMALL_STATE * (casadi.fmin(distance, 1) + _NEAREST)
    states = casadi.fabs(end[:n] - system.target) + floor * casadi.DM(scales.states)
    states += _ROUND_OFF * np.abs(system.target)
    return casadi.vertcat(states, casadi.fabs(end[n]) + floor**2 * scales.cost)


def _elimination(matrix: Any) -> Callable[[Any], Any]:
    """Solves with `matrix` by sparse LU. With no pivoting it is the same in any units; a poor
    pivot shows as a large error estimate, and a shorter substep mends it."""
    size = matrix.size1()
    rows = [matrix[k, :] for k in range(size)]
    lower = casadi.SX(size, size)
    for k in range(size):
        reciprocal, rest = 1 / rows[k][k], rows[k][k + 1 :] if k + 1 < size else None
        for i in (i for i in range(k + 1, size) if rows[i].has_nz(0, k)):
            lower[i, k] = rows[i][k] * reciprocal
            rows[i][k + 1 :] = rows[i][k + 1 :] - lower[i, k] * rest
    upper = casadi.triu(casadi.vertcat(*rows), False)
    reciprocals = casadi.vertcat(*(1 / rows[k][k] for k in range(size)))

    def solve(right: Any) -> Any:
        result = casadi.SX(casadi.densify(right))
        for k in range(size):
            result[k] = result[k] - lower[k, :] @ result
        for k in reversed(range(size)):
            result[k] = (result[k] - upper[k, :] @ result) * reciprocals[k]
        return result

    return solve
