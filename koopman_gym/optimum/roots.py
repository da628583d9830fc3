"""Roots as the optimiser sees them.

A root has no derivative at zero and no value below, and an optimum often runs along that edge: a
tank is left all but empty. So just above zero a parabola takes over, and the edge becomes a bound.
"""

from typing import Any

import casadi
import numpy as np

from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.simulation.crashes import side_name
from koopman_gym.simulation.symbolic import CASADI_FUNCTIONS, SymbolicModel
from koopman_gym.systems.system import System

_EDGE = 1e-8  # Of the argument's usual size. Nearer zero a root makes the plant too stiff.
_MARGIN_SIZE = 1e6  # In edges. A root magnifies a margin, so it must be of the edge's order.
_SAMPLES = 16


class ContinuedRoots:
    """Get it with `system.derived(ContinuedRoots)`.

    `f` is the right-hand side. `bounds` (n, 2) are the System's, drawn in to where `f` is exact.
    `bound_sizes` (n, 2) are what a margin from each is a share of.
    """

    def __init__(self, system: System) -> None:
        self._system, self._model = system, system.derived(SymbolicModel)
        self.bounds = system.bounds.copy()
        self.bound_sizes = np.maximum(
            np.abs(system.bounds.T - system.target), system.scales.states
        ).T
        self._edges: dict[int, float] = {}
        functions = {"sqrt": lambda base: self._power(base, 0.5), "pow": self._power}
        with casadi_guard():
            self.f = self._model.equations(CASADI_FUNCTIONS | functions)

    def side_name(self, side: int) -> str:
        """In words, as `crashes` numbers the sides."""
        system, (i, upper) = self._system, divmod(side, 2)
        edge = self._edges.get(side, system.bounds[i, upper])
        if edge == system.bounds[i, upper]:
            return side_name(system, side)
        return f"{system.states[i]} = {edge:g}, beyond which a root is undefined"

    def _power(self, base: Any, exponent: Any) -> Any:
        exact = casadi.power(base, exponent)
        if not (isinstance(exponent, float) and 0 < exponent < 2 and isinstance(base, casadi.SX)):
            return exact
        edge = _EDGE * self._usual_size(base)
        if not edge > 0:
            return exact
        self._bound_by(base, edge)
        t = base / edge
        parabola = edge**exponent * t * ((2 - exponent) + (exponent - 1) * casadi.fmax(t, 0))
        return casadi.if_else(base < edge, parabola, casadi.fmax(base, edge / 2) ** exponent)

    def _usual_size(self, base: Any) -> float:
        system, model = self._system, self._model
        rng = np.random.default_rng(0)
        states = system.target + system.scales.states * rng.uniform(-1, 1, (_SAMPLES, system.n))
        inputs = system.holding_input + system.scales.inputs * rng.uniform(
            -1, 1, (_SAMPLES, system.m)
        )
        values = casadi.Function("base", [model.x, model.u], [base])(states.T, inputs.T).full()
        return float(np.nan_to_num(np.abs(values), posinf=0.0).max())

    def _bound_by(self, base: Any, edge: float) -> None:
        """Only an argument that is linear in one state makes a bound."""
        model = self._model
        variables = casadi.vertcat(model.x, model.u)
        slopes = casadi.jacobian(base, variables)
        columns = slopes.sparsity().get_col()
        if len(columns) != 1 or columns[0] >= self._system.n or casadi.symvar(slopes):
            return
        i, slope = columns[0], float(casadi.evalf(slopes.nz[0]))
        offset = float(casadi.evalf(casadi.substitute(base, variables, 0 * variables)))
        limit = (edge - offset) / slope
        side = 0 if slope > 0 else 1
        if (limit - self.bounds[i, side]) * slope > 0:
            self.bounds[i, side] = limit
            self._edges[2 * i + side] = -offset / slope + 0.0
            self.bound_sizes[i, side] = _MARGIN_SIZE * edge / abs(slope)
