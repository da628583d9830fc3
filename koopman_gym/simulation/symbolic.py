"""A System in CasADi symbols: its equations, its cost and their derivatives."""

import math
from collections import deque
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from numpy.typing import NDArray

from koopman_gym.expressions import codegen
from koopman_gym.koopman.linear_quadratic import LinearQuadratic
from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.systems.system import System
from koopman_gym.values import Array


def _by_order(a: Any, b: Any, if_less: Any, otherwise: Any) -> Any:
    """CasADi's own fmin and fmax would hide a NaN."""
    return casadi.if_else(a < b, if_less, casadi.if_else(b <= a, otherwise, math.nan))


_OTHER_MEANINGS = {
    "abs": casadi.fabs,
    "pow": casadi.power,
    "min": lambda a, b: _by_order(a, b, a, b),
    "max": lambda a, b: _by_order(a, b, b, a),
}
CASADI_FUNCTIONS = {
    name: _OTHER_MEANINGS.get(name) or getattr(casadi, name) for name in codegen.FLOAT_FUNCTIONS
}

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
            self.residuals = casadi.vertcat(
                _square_root(system.Q) @ (self.x - system.target),
                _square_root(system.R) @ (self.u - casadi.DM(system.holding_input)),
            )
            self.cost_rate = casadi.densify(casadi.sumsqr(self.residuals))
            slopes = [casadi.jacobian(self.f, variable) for variable in (self.x, self.u)]
            self._jacobians = casadi.Function("jacobians", [self.x, self.u], slopes)

    def equations(self, functions: Mapping[str, Any]) -> Any:
        """The right-hand side, with these meanings for the functions that it calls."""
        system = self._system
        symbols = system.state_symbols + system.input_symbols
        rates = codegen.as_function(system.expressions, symbols, functions)
        return casadi.SX(casadi.vertcat(*rates(self.x.elements() + self.u.elements())))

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


def _square_root(weight: Array) -> casadi.DM:
    """L with L'L = weight, and no row of zeros. It is sparse where the weight is diagonal."""
    units = np.sqrt(np.where(weight.diagonal() > 0, weight.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(weight / np.outer(units, units))
    kept = values > 1e-15
    root = np.sqrt(values[kept, None]) * vectors.T[kept] * units
    return casadi.sparsify(casadi.DM(root)) if kept.any() else casadi.DM(0, len(weight))


def linearised(system: System) -> LinearQuadratic:
    """The problem of the plant's linearisation at the target."""
    A, B = system.derived(SymbolicModel).jacobians(system.target, system.holding_input)
    return LinearQuadratic.on_state(A, B, system.Q, system.R, system.discrete)


def local_regulator(system: System) -> tuple[Array, Array]:
    """K and P of LQR over the horizon, which exist even where the target cannot be stabilised."""
    problem = linearised(system)
    if np.isfinite(problem.A).all() and np.isfinite(problem.B).all():
        with np.errstate(all="ignore"):
            sampled = problem.sampled(system.dt)
            recursion = sampled.riccati_recursion(min(system.steps, 2000))
            ((gain, cost_to_go),) = deque(recursion, maxlen=1)
        if np.isfinite(gain).all() and np.isfinite(cost_to_go).all():
            growth = np.abs(np.linalg.eigvals(sampled.A - sampled.B @ gain)).max()
            # A mode that runs away in the linearisation would swamp every other cost.
            runs_away = system.steps * math.log(max(growth, 1.0)) > math.log(_RUNAWAY)
            return gain, system.Q * system.step_duration if runs_away else cost_to_go
    return np.zeros((system.m, system.n)), system.Q
