"""One substep of a System in CasADi symbols, with its error estimate.

The environment's adaptive steps and the optimiser's are both made of these.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi
import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.compiler.from_casadi import program_of
from koopman_gym.compiler.program import Program
from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.simulation.enclosures import TIMES
from koopman_gym.simulation.narrow_features import NarrowFeatures
from koopman_gym.simulation.schemes import Path, Rosenbrock, Scheme
from koopman_gym.simulation.symbolic import CASADI_FUNCTIONS, SymbolicModel
from koopman_gym.systems.system import System

_SMALL_STATE = 0.1  # Of its scale. Below this, a state's error is judged as if it were this large.
_NEAREST = 1e-5  # In scales. Nearer the target than this, errors are round-off.
_ROUND_OFF = 1e-4  # Of the target's own size, which limits the digits left for the error from it.
_MAX_ELIMINATION = 1_000_000  # Operations. Past this the implicit scheme is not worth building.
_MOST_REMAINDER = (
    1e3  # In sizes a step. A short enough substep then passes a jump such as x/abs(x).
)
_BLUR = 1e-4  # Times the tolerance, a share of the step
_COST_ALLOWANCE = 10.0  # In tolerances. A remainder is a bound, not an estimate.
_ON_SYMBOLS = CASADI_FUNCTIONS | {
    "min": casadi.fmin,
    "max": casadi.fmax,
    "floor": casadi.floor,
    "where": casadi.if_else,
    "and": casadi.logic_and,
    "or": casadi.logic_or,
}


@dataclass(frozen=True, eq=False)
class Substep:
    """From the state `x` under the input `u`, over a `share` of one step; all are CasADi columns.

    `error` has an entry for each state. `squared_error` is relative, and covers the cost too,
    and whatever narrow features the scheme may have missed.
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


def substep(system: System, equations: Any, scheme: Scheme) -> Substep:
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
    if isinstance(scheme, Rosenbrock):
        slopes = casadi.horzcat(casadi.jacobian(rates, x), casadi.SX(n + 1, 1))
        matrix = casadi.SX.eye(n + 1) / (scheme.gamma * h) - slopes
        solve = _elimination(matrix)
        end, error = scheme.step(f, start, h, solve)
        path = partial(scheme.path, f, start, h, solve)
        # This method never evaluates the equations at its result, where they may be undefined.
        error += 1e-30 * h * f(end)
    else:
        end, error = scheme.step(f, start, h)
        path = partial(scheme.path, f, start, h)
    sizes = _sizes(system, x, u, end)
    if system.derived(NarrowFeatures).features:
        # A zone may dwarf every other cost, and round-off blurs the moment at which it is entered.
        sizes[n] += _BLUR * system.dt * casadi.fabs(f(end)[n] - rates[n])
        squared_error = casadi.sumsqr(error / sizes)
        squared_error += share**2 * _squared_remainder(system, path(), sizes)
    else:
        squared_error = casadi.sumsqr(error / sizes)
    return Substep(x, u, share, end[:n], end[n], error[:n], squared_error)


def parts_of_substep(system: System) -> tuple[Program, Program]:
    """For a driver that walks an explicit scheme's stages itself, where no feature is narrow.

    (x, u) -> the rates and then the cost's; (x, u, end) -> what each of their errors is judged by.
    """
    model = system.derived(SymbolicModel)
    with casadi_guard():
        x, u, end = model.x, model.u, casadi.SX.sym("end", system.n + 1)
        rates = casadi.densify(casadi.vertcat(model.f, model.cost_rate))
        return (
            program_of(casadi.Function("rates", [x, u], [rates], {"cse": True})),
            program_of(casadi.Function("sizes", [x, u, end], [_sizes(system, x, u, end)])),
        )


def _squared_remainder(system: System, path: Path, sizes: Any) -> Any:
    """What narrow features may hide, as a relative error for each whole step that it lasts."""
    states = casadi.vertcat(*(path(time)[: system.n] for time in TIMES))
    arguments = {"path": states.elements(), "u": system.derived(SymbolicModel).u.elements()}
    remainder = traced.run(system.derived(NarrowFeatures).program, arguments, _ON_SYMBOLS)[
        "remainder"
    ]
    # A state's error may grow in a narrow zone later on, but the cost's feeds nothing.
    sizes = casadi.vertcat(sizes[:-1], _COST_ALLOWANCE * (sizes[-1] + system.scales.cost))
    relative = system.dt * casadi.vertcat(*remainder) / sizes
    return casadi.fmin(casadi.sumsqr(relative), _MOST_REMAINDER**2)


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
