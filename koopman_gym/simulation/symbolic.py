"""A System in CasADi: derivatives, and a differentiable step for optimisers."""

from collections import deque
from typing import Any

import casadi
import numpy as np

from koopman_gym.koopman.linear_quadratic import LinearQuadratic
from koopman_gym.systems import codegen
from koopman_gym.systems.system import System
from koopman_gym.systems.values import Array

_CASADI_NAMES = {"abs": "fabs", "min": "fmin", "max": "fmax", "pow": "power"}
CASADI_FUNCTIONS = {n: getattr(casadi, _CASADI_NAMES.get(n, n)) for n in codegen.FLOAT_FUNCTIONS}
_MAX_EXPLICIT_SUBSTEPS = 32


class SymbolicModel:
    """Get it with `system.derived(SymbolicModel)`."""

    def __init__(self, system: System) -> None:
        self._system = system
        x, u = casadi.SX.sym("x", system.n), casadi.SX.sym("u", system.m)
        *rates, state_cost, input_cost = codegen.as_function(
            [*system.expressions, system.state_cost, system.input_cost],
            system.state_symbols + system.input_symbols,
            CASADI_FUNCTIONS,
        )([*x.nz, *u.nz] if system.m else list(x.nz))
        f = casadi.SX(casadi.vertcat(*rates))
        self._x, self._u, self._input_cost = x, u, casadi.SX(input_cost)
        self._rates = casadi.Function("rates", [x, u], [f, casadi.SX(state_cost)])
        self._jacobians = casadi.Function(
            "jacobians", [x, u], [casadi.jacobian(f, x), casadi.jacobian(f, u)]
        )

    def jacobians(self, x: Array, u: Array) -> tuple[Array, Array]:
        """df/dx (n, n) and df/du (n, m)."""
        A, B = self._jacobians(x, u)
        return A.full(), B.full()

    def substeps(self) -> int:
        """How many Runge-Kutta substeps resolve the fastest motion in the box of starts."""
        system = self._system
        if system.discrete:
            return 1
        points = [system.target, *system.sample_starts(np.random.default_rng(0), 16)]
        slopes = [self.jacobians(point, system.holding_input)[0] for point in points]
        fastest = max(
            np.abs(np.linalg.eigvals(np.nan_to_num(A, posinf=0, neginf=0))).max() for A in slopes
        )
        return int(2 ** np.ceil(np.log2(max(1.0, fastest * system.dt / 0.6))))

    def step(self, substeps: int, refinement: int = 1) -> Any:
        """A function (x, u) -> (next x, cost); implicit where `substeps` shows stiffness."""
        x, u = self._x, self._u
        if self._system.discrete:
            y, cost = self._rates(x, u)
        elif substeps > _MAX_EXPLICIT_SUBSTEPS:
            return self._implicit_step(substeps, refinement)
        else:
            y, cost = x, 0
            h = self._system.dt / (substeps * refinement)
            for _ in range(substeps * refinement):
                k1, c1 = self._rates(y, u)
                k2, c2 = self._rates(y + h / 2 * k1, u)
                k3, c3 = self._rates(y + h / 2 * k2, u)
                k4, c4 = self._rates(y + h * k3, u)
                y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
                cost = cost + h / 6 * (c1 + 2 * c2 + 2 * c3 + c4)
        return casadi.Function("step", [x, u], [y, cost + self._input_cost])

    def _implicit_step(self, substeps: int, refinement: int) -> Any:
        """Linearly implicit Euler with extrapolation, on pieces that start short.

        A new input excites the fast modes, so the pieces grow geometrically from their time scale.
        """
        x, u, n = self._x, self._u, self._system.n
        edges = np.geomspace(1 / substeps, 1, refinement * int(np.log(substeps)) + 1)
        y, cost = x, 0
        for length in np.diff(edges, prepend=0) * self._system.dt:
            A = self._jacobians(y, u)[0]
            estimates = []
            for count in (1, 2, 3):
                h, z, charge = length / count, y, 0
                inverse = casadi.inv(casadi.SX.eye(n) - h * A)
                for _ in range(count):
                    z = z + h * inverse @ self._rates(z, u)[0]
                    charge = charge + h * self._rates(z, u)[1]
                estimates.append(casadi.vertcat(z, charge))
            third_order = (estimates[0] - 8 * estimates[1] + 9 * estimates[2]) / 2
            y, cost = third_order[:n], cost + third_order[n]
        return casadi.Function("step", [x, u], [y, cost + self._input_cost])


def linearised(system: System) -> LinearQuadratic:
    """The problem of the plant's linearisation at the target."""
    A, B = system.derived(SymbolicModel).jacobians(system.target, system.holding_input)
    return LinearQuadratic.on_state(A, B, system.Q, system.R, system.discrete)


def local_regulator(system: System) -> tuple[Array, Array]:
    """K and P of LQR over the horizon, which exist even where the target cannot be stabilised."""
    problem = linearised(system)
    if np.isfinite(problem.A).all() and np.isfinite(problem.B).all():
        with np.errstate(all="ignore"):
            recursion = problem.sampled(system.dt).riccati_recursion(min(system.steps, 2000))
            ((gain, cost_to_go),) = deque(recursion, maxlen=1)
        if np.isfinite(gain).all() and np.isfinite(cost_to_go).all():
            return gain, cost_to_go
    return np.zeros((system.m, system.n)), system.Q
