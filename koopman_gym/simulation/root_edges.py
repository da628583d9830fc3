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

_PROBES = 8
_SAME = 1e-12  # Relative: round-off


class Edge(NamedTuple):
    """A root's argument is slope * (x[state] - position)."""

    state: int
    position: float
    slope: float

    @property
    def side(self) -> int:
        """0 if it limits the state from below, and 1 if from above."""
        return 0 if self.slope > 0 else 1


def edge_of(system: System, argument: Any) -> Edge | None:
    """None unless the argument is linear in one state.

    States that stay put, as drawn parameters do, may change its slope but not its zero.
    """
    model = system.derived(SymbolicModel)
    variables = casadi.vertcat(model.x, model.u)
    slopes = casadi.jacobian(argument, variables)
    columns = slopes.sparsity().get_col()
    if len(columns) > 1:
        columns = [i for i in columns if i >= system.n or not system.plant.equations.stay_put[i]]
    if len(columns) != 1 or (state := columns[0]) >= system.n:
        return None
    slope, x = slopes[state], model.x[state]
    if casadi.depends_on(slope, x):
        return None
    line = casadi.Function("line", [variables], [slope, casadi.substitute(argument, x, 0)])
    starts = np.vstack([system.target, system.sample_starts(np.random.default_rng(0), _PROBES)])
    points = np.pad(starts, ((0, 0), (0, system.m))).T
    steepness, offsets = (part.full().ravel() for part in line(points))
    if not (steepness * steepness[0] > 0).all():
        return None
    positions = -offsets / steepness
    if np.ptp(positions) > _SAME * abs(positions[0]):
        return None
    return Edge(state, positions.item(0) + 0.0, steepness.item(0))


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
        edge = edge_of(self._system, base) if is_root(base, exponent) else None
        if edge is None:
            return power
        tighter = min if edge.side else max
        self.box[edge.state, edge.side] = tighter(self.box[edge.state, edge.side], edge.position)
        return casadi.if_else(base <= 0, 0, power)
