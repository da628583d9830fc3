"""Which of a flow's operations could hide a pulse or a zone from a solver.

A solver's error estimate knows only the points that it evaluates. Whatever is narrower than their
spacing comes from a kink, a jump, or a smooth function that is steep beside one step's motion.
`enclosures` bounds what those add to the rates, and that bound counts as an error of the substep. A
plant with none of them pays nothing.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.compiler.program import Program
from koopman_gym.compiler.traced import Number
from koopman_gym.expressions.codegen import ArrayFunction
from koopman_gym.expressions.functions import EXPONENTIALS, FUNCTIONS, Expr
from koopman_gym.simulation.enclosures import DEGREE, HUGE, TIMES, Enclosure, Enclosures, through
from koopman_gym.systems.system import System, usual_inputs
from koopman_gym.values import Array

_KINKS = tuple(FUNCTIONS[name] for name in ("abs", "min", "max", "atan2", "wrap"))
_UNIT_WIDTH = (*EXPONENTIALS, FUNCTIONS["tanh"], FUNCTIONS["atan"])
_STEEP = (
    4.0  # Widths in a step. A bump that passes more slowly shows at some point of the solver's.
)
_LEAST_MOTION = 0.1  # Of a scale in a step, since a state may gather speed after its start
_SAMPLES = 200


def moving_operations(system: System, expressions: Sequence[Expr]) -> list[Expr]:
    """The functions and powers in these expressions that change during a step."""
    found, seen, waiting = [], set(), list(expressions)
    states = set(system.state_symbols)
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += node.args
            if (node.is_Function or node.is_Pow) and node.free_symbols & states:
                found.append(node)
    return found


class NarrowFeatures:
    """Get it with `system.derived(NarrowFeatures)`. `features` are those operations."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._rows = [*system.expressions, system.error_cost]
        # The kink in e'Qe opposite an angle's target is left to the solver's own estimate.
        written = [*system.expressions, *(term.error**2 for term in system.terms.values())]
        operations = [] if system.discrete else moving_operations(system, written)
        self.features = {node for node in operations if self._is_feature(node)}

    @property
    def is_only_angles(self) -> bool:
        """Whether all features, if any, are wraps."""
        return all(isinstance(node, FUNCTIONS["wrap"]) for node in self.features)

    @property
    def is_smooth(self) -> bool:
        """Whether the rates have no feature, no angle that wraps, and no root that may end."""
        return not self.features and not any(
            isinstance(node, FUNCTIONS["wrap"]) or (node.is_Pow and not node.exp.is_Integer)
            for node in moving_operations(self._system, self._rows)
        )

    def remainder(self, path: Sequence[Sequence[Number]], u: Sequence[Number]) -> list[Number]:
        """For each state's rate and the cost's, a bound on what a solver may have missed.

        `path` has the states at each of `enclosures.TIMES`.
        """
        system = self._system
        narrow = {*moving_operations(system, list(self.features))}
        narrow |= {
            node for node in moving_operations(system, self._rows) if node.has(*self.features)
        }
        moving = dict(zip(system.state_symbols, map(through, zip(*path, strict=True)), strict=True))
        enclosures = Enclosures(moving, dict(zip(system.input_symbols, u, strict=True)), narrow)
        return [
            enclosures.of(row).remainder if row.has(*self.features) else 0.0 for row in self._rows
        ]

    @cached_property
    def program(self) -> Program:
        """`remainder`, from the `path` row by row, and `u`."""
        n = self._system.n

        def remainder(path: Sequence[Number], u: Sequence[Number]) -> dict[str, list[Number]]:
            return {
                "remainder": self.remainder([path[k : k + n] for k in range(0, len(path), n)], u)
            }

        return traced.trace(remainder, path=len(TIMES) * n, u=self._system.m)

    def _is_feature(self, node: Expr) -> bool:
        if isinstance(node, _KINKS):
            return True
        inner = node.args[0]
        if isinstance(node, _UNIT_WIDTH):
            return self._is_steep(self._values(inner))
        if node.is_Pow and not node.exp.is_Number:
            return self._is_steep(self._values(node.exp * FUNCTIONS["log"](inner)))
        if node.is_Pow and node.exp.is_Integer and node.exp > 0:  # As in sin(t)^100
            if node.exp <= DEGREE or not moving_operations(self._system, [inner]):
                return False
            values = self._values(inner)
            return self._is_steep(values * int(node.exp), np.median(np.nan_to_num(np.abs(values))))
        if node.is_Pow or isinstance(node, FUNCTIONS["log"]):
            return self._is_near_a_pole(node)
        return False

    def _is_near_a_pole(self, node: Expr) -> bool:
        """1/(w^2 + x^2) has a bump of width w, and sqrt(x^2 + y^2) a kink.

        An argument that can change sign has a true pole or edge, which a solver does see.
        """
        inner = node.args[0]
        if inner.has(*EXPONENTIALS):  # These are judged for themselves.
            return False
        anywhere = dict.fromkeys(inner.free_symbols, Enclosure([0.0] * len(TIMES), -HUGE, HUGE))
        least = Enclosures(anywhere, {}, ()).of(inner).low
        if least > 1 / HUGE:
            return self._is_steep(np.sqrt(np.abs(self._values(inner))), least**0.5)
        return bool(least >= 0 and node.is_Pow and node.exp > 0)

    def _is_steep(self, values: Array, width: float = 1.0) -> bool:
        before, after = values
        with np.errstate(all="ignore"):
            return bool((np.abs(after - before) > _STEEP * width).any())

    def _values(self, expression: Expr) -> Array:
        symbols = self._system.state_symbols + self._system.input_symbols
        return ArrayFunction([expression], symbols)(self._moves)[..., 0]

    @cached_property
    def _moves(self) -> Array:
        """(2, samples, n + m): usual states and inputs, and where one step could take them."""
        system, rng = self._system, np.random.default_rng(0)
        scales = system.scales.states
        low, high = np.clip(system.target + np.outer([-1, 1], scales), *system.bounds.T)
        x = rng.uniform(low, high, (_SAMPLES, system.n))
        low, high = usual_inputs(system).T
        u = rng.uniform(low, high, (_SAMPLES, system.m))
        with np.errstate(all="ignore"):
            rates = system.f(x, u)
            motion = np.abs(rates) * system.dt
            for i in range(system.n):  # A stiff state only gets as far as its steady value.
                nudge = 1e-6 * scales[i] * np.eye(system.n)[i]
                slopes = (system.f(x + nudge, u) - rates)[:, i] / nudge[i]
                motion[:, i] /= np.fmax(np.abs(slopes) * system.dt, 1)
            moved = x + np.fmax(motion, _LEAST_MOTION * scales) * rng.choice([-1, 1], x.shape)
        return np.array([np.hstack([x, u]), np.hstack([np.clip(moved, *system.bounds.T), u])])
