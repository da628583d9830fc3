"""Where a System with an observer rests, for given readings: a steady-state target calculation.

The unknowns are the inputs and the estimated states that no sensor shows. The states that remember
inputs and disturbances follow from those. It takes a fixed number of secant steps, so that it can
be traced, and on a linear model one.
"""

from typing import Any, NamedTuple

import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.expressions.codegen import as_function
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems.fields import is_linear
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_SECANT_STEPS = 6
_LONGEST_STEP = 10.0  # Times the step that the slopes at the target call for
_SOLVED = 0.1  # The share of the motion that may be left
_TINY = 1e-30  # A squared step, in scales, that is none
_ROUND_OFF = 1e-12  # In scales


class RestingPoint(NamedTuple):
    state: Array
    inputs: Array


class Rest:
    """Its arrays hold floats or traced numbers.

    Attributes:
        disturbances, memories: Indices of states.
        by_input: (n, m), how the states that remember inputs move with a constant input.
    """

    def __init__(self, system: System) -> None:
        assert system.observer is not None
        observer, self._system = system.observer, system
        self._measured, self._estimated = len(observer.noise), len(observer.mean)
        self.disturbances = [system.states.index(name) for name in observer.disturbances]
        self.memories = [i for i in range(self._estimated, system.n) if i not in self.disturbances]

        self._sizes = sizes = np.append(system.scales.states, system.scales.inputs)
        A, B = system.derived(SymbolicModel).jacobians(system.target, system.holding_input)
        slopes = np.nan_to_num(np.hstack([A - system.discrete * np.eye(system.n), B]))
        slopes *= sizes / sizes[: system.n, None]
        # From the states and inputs to the same, with the memories at rest
        follow, rows = np.eye(len(sizes)), slopes[self.memories]
        follow[self.memories] -= np.linalg.pinv(rows[:, self.memories]) @ rows
        follow = _cleaned(follow)
        self._follow = follow * sizes[:, None] / sizes
        self.by_input = np.zeros((system.n, system.m))
        self.by_input[self.memories] = self._follow[self.memories, system.n :]

        self._unknown = [*range(self._measured, self._estimated), *range(system.n, len(sizes))]
        newton = np.linalg.pinv((slopes @ follow)[: self._estimated, self._unknown])
        self._newton = _cleaned(newton)
        rows = system.expressions[: self._estimated]
        self._rates = as_function(rows, system.plant.equations.symbols, traced.FUNCTIONS)
        self._is_linear = all(map(is_linear, rows))

    def holding(self, disturbances: Array) -> RestingPoint:
        """At the target, under these disturbances."""
        system = self._system
        if not self.disturbances:
            return RestingPoint(system.target, system.holding_input)
        point = self._solved(self._first(system.target[: self._measured], disturbances))
        return RestingPoint(point[: system.n], point[system.n :])

    def before(self, readings: Array) -> Array:
        """The state that rests with these readings; if there is none, with the target's memories.

        A run's past is unknown, and any other would tell the model of a motion that is not there.
        """
        first = self._first(readings[: self._measured], readings[self._measured :])
        solved = self._solved(first)
        left, before = (np.sum(self._motion(point) ** 2) for point in (solved, first))
        # With more sensors than inputs, noise alone leaves a little motion.
        rests = left < _SOLVED**2 * before
        pairs = zip(solved[: self._system.n], first, strict=False)
        return np.array([traced.where(rests, *pair) for pair in pairs], dtype=object)

    def _first(self, measured: Array, disturbances: Array) -> Array:
        point = np.append(self._system.target, self._system.holding_input).astype(object)
        point[: self._measured], point[self.disturbances] = measured, disturbances
        return self._with_memories(point)

    def _with_memories(self, point: Array) -> Array:
        centre = np.append(self._system.target, self._system.holding_input)
        point[self.memories] = centre[self.memories] + self._follow[self.memories] @ (
            point - centre
        )
        return point

    def _solved(self, point: Array) -> Array:
        if self._is_linear:
            return self._moved(point, self._newton @ self._motion(point))
        for _ in range(_SECANT_STEPS):
            step = self._newton @ self._motion(point)
            change = step - self._newton @ self._motion(self._moved(point, step))
            length = (np.sum(step * change) + _TINY) / (np.sum(change * change) + _TINY)
            point = self._moved(point, step * traced.clip(length, 0.0, _LONGEST_STEP))
        return point

    def _moved(self, point: Array, step: Array) -> Array:
        moved = point.copy()
        moved[self._unknown] -= step * self._sizes[self._unknown]
        return self._with_memories(moved)

    def _motion(self, point: Array) -> Any:
        """Of the estimated states, in scales."""
        rates = np.array(self._rates(list(point)), dtype=object)
        motion = rates - point[: self._estimated] * float(self._system.discrete)
        return motion / self._sizes[: self._estimated]


def _cleaned(matrix: Array) -> Array:
    """A zero that is known while tracing keeps the Program short."""
    return np.where(np.abs(matrix) > _ROUND_OFF * np.abs(matrix).max(initial=0), matrix, 0.0)
