"""A System in CasADi symbols: its equations, its cost and their derivatives."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np
import sympy
from numpy.typing import NDArray

from koopman_gym.expressions import codegen
from koopman_gym.expressions.functions import EXPONENTIALS, Expr, wrap
from koopman_gym.koopman.linear_quadratic import LinearQuadratic, problem_of
from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.systems.system import System
from koopman_gym.values import Array


def _by_order(a: Any, b: Any, if_less: Any, otherwise: Any) -> Any:
    """CasADi's own fmin and fmax would hide a NaN."""
    return casadi.if_else(a < b, if_less, casadi.if_else(b <= a, otherwise, math.nan))


_OTHER_MEANINGS = {
    "abs": casadi.fabs,
    "pow": casadi.power,
    "wrap": lambda angle: wrap(angle, casadi.floor),
    "min": lambda a, b: _by_order(a, b, a, b),
    "max": lambda a, b: _by_order(a, b, b, a),
}
CASADI_FUNCTIONS = {
    name: _OTHER_MEANINGS.get(name) or getattr(casadi, name) for name in codegen.FLOAT_FUNCTIONS
}

_HUGE_EXPONENT = 600.0
_SAMPLED_STARTS = 16
_RUNAWAY = 1e3  # Growth over one episode
_RESOLVED_RATE = 0.6  # Times the substep; the classical Runge-Kutta method then errs by 1e-3.


class SymbolicModel:
    """Get it with `system.derived(SymbolicModel)`, and build on it inside `casadi_guard`.

    `f` is the right-hand side in the symbols `x` and `u`. The cost rate is the sum of the squares
    of `residuals`, which may be any expressions.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        with casadi_guard():
            self.x, self.u = casadi.SX.sym("x", system.n), casadi.SX.sym("u", system.m)
            self.f = self.equations(CASADI_FUNCTIONS)
            errors = self.x - system.target
            for i in np.flatnonzero(system.angle).tolist():
                errors[i] = CASADI_FUNCTIONS["wrap"](errors[i])
            weighted = [term.residual for term in system.terms.values()]
            self.term_errors = self._column(weighted, CASADI_FUNCTIONS)
            self.residuals = casadi.vertcat(
                _square_root(system.Q) @ errors,
                _square_root(system.R) @ (self.u - casadi.DM(system.holding_input)),
                self.term_errors,
            )
            self.terminal_cost = casadi.sumsqr(_square_root(system.Qf) @ errors)
            self.cost_rate = casadi.densify(casadi.sumsqr(self.residuals))
            slopes = [casadi.jacobian(self.f, variable) for variable in (self.x, self.u)]
            self._jacobians = casadi.Function("jacobians", [self.x, self.u], slopes)

    def equations(self, functions: Mapping[str, Any]) -> Any:
        """The right-hand side, with these meanings for the functions that it calls."""
        return self._column(self._system.expressions, functions)

    def _column(self, expressions: Sequence[Expr], functions: Mapping[str, Any]) -> Any:
        symbols = self._system.state_symbols + self._system.input_symbols
        if any(map(_divides_by_exponentials, expressions)):
            functions = {**functions, **_IN_DENOMINATORS}
        evaluate = codegen.as_function(expressions, symbols, functions)
        return casadi.vertcat(casadi.SX(0, 1), *evaluate(self.x.elements() + self.u.elements()))

    def term_slopes(self) -> Array:
        """(terms, n + m): the derivatives of the terms' weighted errors at the target."""
        system, variables = self._system, casadi.vertcat(self.x, self.u)
        with casadi_guard():
            slopes = casadi.Function(
                "slopes", [variables], [casadi.jacobian(self.term_errors, variables)]
            )
            at_target = slopes(np.append(system.target, system.holding_input)).full()
        return np.asarray(np.nan_to_num(at_target, posinf=0, neginf=0))

    def jacobians(self, x: Array, u: Array) -> tuple[Array, Array]:
        """df/dx (n, n) and df/du (n, m)."""
        with casadi_guard():
            A, B = self._jacobians(x, u)
            return A.full(), B.full()

    @cached_property
    def rates(self) -> NDArray[Any]:
        """A flow's eigenvalues times dt, at the target and across the box of starts."""
        system = self._system
        starts = system.sample_starts(np.random.default_rng(0), _SAMPLED_STARTS)
        slopes = [self.jacobians(x, system.holding_input)[0] for x in (system.target, *starts)]
        in_scales = np.array(slopes) * system.scales.states / system.scales.states[:, None]
        return (
            np.asarray(np.linalg.eigvals(np.nan_to_num(in_scales, posinf=0, neginf=0))) * system.dt
        )

    @property
    def stiffness(self) -> float:
        """The fastest decay rate times dt."""
        return 0.0 if self._system.discrete else float(-self.rates.real.min())

    def substeps(self) -> int:
        """How many Runge-Kutta substeps resolve the fastest motion in the box of starts."""
        if self._system.discrete:
            return 1
        needed = max(1.0, np.abs(self.rates).max() / _RESOLVED_RATE)
        return int(2 ** math.ceil(math.log2(needed)))


def _divides_by_exponentials(expression: Expr) -> bool:
    powers = expression.atoms(sympy.Pow)
    return any(power.exp.is_negative and power.base.has(*EXPONENTIALS) for power in powers)


def _flat_when_huge(function: Callable[[Any], Any], x: Any, size: Any) -> Any:
    """function(x), with a derivative of zero where it is about to overflow.

    Far from its switch, 1/(1 + exp(x)) is flat, but the chain rule would give 0 times infinity.
    `floor` has no derivative, and changes no digit of numbers as large as these.
    """
    is_huge = size > _HUGE_EXPONENT
    value = function(casadi.if_else(is_huge, casadi.floor(x * 2.0**44) * 2.0**-44, x))
    return casadi.if_else(is_huge, casadi.floor(value), value)


_IN_DENOMINATORS = {
    "exp": lambda x: _flat_when_huge(casadi.exp, x, x),
    "cosh": lambda x: _flat_when_huge(casadi.cosh, x, casadi.fabs(x)),
}


def _square_root(weight: Array) -> casadi.DM:
    """L with L'L = weight, and no row of zeros. It is sparse where the weight is diagonal."""
    units = np.sqrt(np.where(weight.diagonal() > 0, weight.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(weight / np.outer(units, units))
    kept = values > 1e-15
    root = np.sqrt(values[kept, None]) * vectors.T[kept] * units
    return casadi.sparsify(casadi.DM(root)) if kept.any() else casadi.DM(0, len(weight))


def linearised(system: System) -> LinearQuadratic:
    """The problem with the plant and the terms' errors linearised at the target."""
    model = system.derived(SymbolicModel)
    A, B = model.jacobians(system.target, system.holding_input)
    drift = system.f(system.target, system.holding_input)
    if system.discrete:
        drift = system.difference(drift, system.target)
    return problem_of(system, A, B, drift, model.term_slopes(), system.references)


def local_regulator(system: System) -> tuple[Array, Array]:
    """K and P of LQR over the horizon, which exist even where the target cannot be stabilised."""
    problem = linearised(system).without_constant()
    if np.isfinite(problem.A).all() and np.isfinite(problem.B).all():
        with np.errstate(all="ignore"):
            sampled = problem.sampled(system.dt)
            recursion = sampled.riccati_recursion(min(system.steps, 2000), system.Qf)
            ((gain, cost_to_go),) = deque(recursion, maxlen=1)
        if np.isfinite(gain).all() and np.isfinite(cost_to_go).all():
            growth = np.abs(np.linalg.eigvals(sampled.A - sampled.B @ gain)).max()
            # A mode that runs away in the linearisation would swamp every other cost.
            runs_away = system.steps * math.log(max(growth, 1.0)) > math.log(_RUNAWAY)
            return gain, problem.Q * system.step_duration if runs_away else cost_to_go
    return np.zeros((system.m, system.n)), system.Q
