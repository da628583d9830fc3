"""Roots as the optimiser sees them.

A root has no derivative at zero and no value below, and an optimum often runs along that edge: a
tank is left empty. So just above zero a parabola takes over. An edge that the state
could cross becomes a bound.
"""

from typing import Any

import casadi
import numpy as np

from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.simulation.crashes import side_name
from koopman_gym.simulation.root_edges import Edge, RootEdges, edge_of, is_root
from koopman_gym.simulation.symbolic import CASADI_FUNCTIONS, SymbolicModel
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_EDGE = 1e-8  # Of the argument's usual size. Nearer zero a root makes the plant too stiff.
_SAMPLES = 64


class ContinuedRoots:
    """Get it with `system.derived(ContinuedRoots)`.

    `f` is the right-hand side. `bounds` (n, 2) are the System's, drawn in to the roots' edges.
    `bound_sizes` (n, 2) are what a margin from each is a share of.
    """

    def __init__(self, system: System) -> None:
        self._system, self._model = system, system.derived(SymbolicModel)
        self.bounds = system.bounds.copy()
        self._edges: dict[int, float] = {}
        functions = {"sqrt": lambda base: self._power(base, 0.5), "pow": self._power}
        with casadi_guard():
            self.f = self._model.equations(CASADI_FUNCTIONS | functions)
        distances = np.abs(self.bounds - system.target[:, None])
        self.bound_sizes = np.maximum(distances, system.scales.states[:, None])

    def side_name(self, side: int) -> str:
        """In words, as `crashes` numbers the sides."""
        system, (i, upper) = self._system, divmod(side, 2)
        edge = self._edges.get(side, system.bounds[i, upper])
        if edge == system.bounds[i, upper]:
            return side_name(system, side)
        return f"{system.states[i]} = {edge:g}, beyond which a root is undefined"

    def _power(self, base: Any, exponent: Any) -> Any:
        exact = casadi.power(base, exponent)
        if not (is_root(base, exponent) and exponent < 2):
            return exact
        edge = _EDGE * self._usual_size(base)
        if not edge > 0:
            return exact
        self._bound_by(base, edge)
        t = base / edge
        parabola = edge**exponent * t * ((2 - exponent) + (exponent - 1) * casadi.fmax(t, 0))
        return casadi.if_else(base < edge, parabola, casadi.fmax(base, edge / 2) ** exponent)

    def _samples(self) -> tuple[Array, Array]:
        system, rng = self._system, np.random.default_rng(0)
        states = system.scales.states * rng.uniform(-1, 1, (_SAMPLES, system.n))
        inputs = system.scales.inputs * rng.uniform(-1, 1, (_SAMPLES, system.m))
        return system.target + states, system.holding_input + inputs

    def _usual_size(self, base: Any) -> float:
        model, (states, inputs) = self._model, self._samples()
        values = casadi.Function("base", [model.x, model.u], [base])(states.T, inputs.T).full()
        return float(np.nan_to_num(np.abs(values), posinf=0.0).max())

    def _bound_by(self, base: Any, edge: float) -> None:
        if (root := edge_of(self._system, base)) is None or not self._leaks(root):
            return
        limit, place = root.position + edge / root.slope, (root.state, root.side)
        if (limit - self.bounds[place]) * root.slope > 0:
            self.bounds[place] = limit
            self._edges[2 * root.state + root.side] = root.position

    def _leaks(self, root: Edge) -> bool:
        """Whether some input drives the state across the edge. An empty tank only stays empty."""
        system, (states, _) = self._system, self._samples()
        states = states.clip(*system.derived(RootEdges).box.T)
        states[:, root.state] = root.position
        sides = np.random.default_rng(0).integers(2, size=(_SAMPLES, system.m))
        rates = system.f(states, system.limits[np.arange(system.m), sides])[:, root.state]
        return system.discrete or not (rates * root.slope >= 0).all()
