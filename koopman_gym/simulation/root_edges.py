"""Where a root's argument reaches zero: the level of an empty tank, say.

A solution may reach such an edge and stay on it. A numerical step then lands a round-off beyond it,
where the root is undefined, so the root is taken as zero there and the state is put back.
"""

from typing import Any, NamedTuple

import casadi
import numpy as np

from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.simulation.symbolic import CASADI_FUNCTIONS, SymbolicModel
from koopman_gym.systems.system import System


class Edge(NamedTuple):
    """A root's argument is slope * (x[state] - position)."""

    state: int
    position: float
    slope: float

    @property
    def side(self) -> int:
        """0 if it limits the state from below, and 1 if from above."""
        return 0 if self.slope > 0 else 1


def edge_of(model: SymbolicModel, argument: Any) -> Edge | None:
    """None unless the argument is linear in one state."""
    variables = casadi.vertcat(model.x, model.u)
    slopes = casadi.jacobian(argument, variables)
    columns = slopes.sparsity().get_col()
    if len(columns) != 1 or columns[0] >= model.x.numel() or casadi.symvar(slopes):
        return None
    slope = float(casadi.evalf(slopes.nz[0]))
    offset = float(casadi.evalf(casadi.substitute(argument, variables, 0 * variables)))
    return Edge(columns[0], -offset / slope + 0.0, slope)


def is_root(base: Any, exponent: Any) -> bool:
    """Code generation writes whole exponents as integers."""
    return isinstance(exponent, float) and exponent > 0 and isinstance(base, casadi.SX)


class RootEdges:
    """Get it with `system.derived(RootEdges)`.

    The equations are defined within `box` (n, 2). `f` is the right-hand side, continued beyond it.
    """

    def __init__(self, system: System) -> None:
        self._system, self._model = system, system.derived(SymbolicModel)
        self.box = np.tile([-np.inf, np.inf], (system.n, 1))
        functions = {"sqrt": lambda base: self._power(base, 0.5), "pow": self._power}
        with casadi_guard():
            self.f = self._model.equations(CASADI_FUNCTIONS | functions)

    def conditions(self) -> list[str]:
        """`h >= 0`, for each edge."""
        return [
            f"{self._system.states[i]} {'<=' if upper else '>='} {self.box[i, upper]:g}"
            for i, upper in np.argwhere(np.isfinite(self.box)).tolist()
        ]

    def _power(self, base: Any, exponent: Any) -> Any:
        power = casadi.power(base, exponent)
        edge = edge_of(self._model, base) if is_root(base, exponent) else None
        if edge is None:
            return power
        tighter = min if edge.side else max
        self.box[edge.state, edge.side] = tighter(self.box[edge.state, edge.side], edge.position)
        return casadi.if_else(base <= 0, 0, power)
