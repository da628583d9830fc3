"""The Estimator of a System with an observer, and the frame in which its controller then acts.

With loads, this is offset-free control by a disturbance observer (Pannocchia and Rawlings, 2003).
The filter is told the input that was applied, after clipping, so saturation winds nothing up.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from koopman_gym.compiler import traced
from koopman_gym.compiler.python_code import array_function, float_function
from koopman_gym.compiler.traced import Number
from koopman_gym.estimation.drift import load_drift
from koopman_gym.estimation.fixed_step import filter_operations, fixed_step
from koopman_gym.estimation.kalman import Belief, either
from koopman_gym.estimation.observer import ObserverFilter
from koopman_gym.estimation.rest import Rest
from koopman_gym.simulation.episode import clipped
from koopman_gym.systems.observer import Observer
from koopman_gym.systems.system import System
from koopman_gym.values import Array

Numbers = Sequence[Number]

# A shorter step runs as the Program that C is written from, and so gives the very same numbers.
_MOST_IN_PYTHON = 40_000
_RUNAWAY = 1e8  # In scales
_LARGEST_LOAD = 20.0  # In typical sizes. A dead zone hides a load, which could then drift away.


class ObserverEstimator:
    """Its variables are the states and then the loads. Its memory is an array: their mean, a root
    for those that are estimated, and a mark, which is 0 before the first reading."""

    def __init__(self, system: System, adapt: bool) -> None:
        assert system.observer is not None
        self._system, observer, self._rest = system, system.observer, system.derived(Rest)
        self._measured, self._estimated = len(observer.noise), len(observer.mean)
        self._sizes = np.array([*observer.loads.values()])
        self._size = system.n + len(self._sizes)
        self._uncertain = [*range(self._estimated), *range(system.n, self._size)]
        self._filter = ObserverFilter(_with_loads(system, adapt))
        self.operations = filter_operations(system, len(self._uncertain))
        mean = np.append(system.target, 0 * self._sizes)
        self._first = np.array(self._packed(mean, self._filter.prior(1), 0.0))
        self._first.flags.writeable = False

    def first_memory(self) -> Array:
        return self._first

    def step(self, memory: Array, action: Array, readings: Array) -> Array:
        if self.operations <= _MOST_IN_PYTHON:
            given = (memory.tolist(), action.tolist(), readings.tolist())
            return np.array(self._on_floats(*given)[0])
        with np.errstate(all="ignore"):
            return np.array(self._step(memory, action, readings, self._move_arrays))

    def mean(self, memory: Any) -> Any:
        return memory[: self._size]

    def root(self, memory: Array) -> Array:
        root = np.zeros((len(self._uncertain), self._size))
        root[:, self._uncertain] = self._belief(memory).root[0]
        return root

    def traced_step(self, memory: Numbers, action: Numbers, readings: Numbers) -> list[Number]:
        kept, u, y = (np.array(list(part), dtype=object) for part in (memory, action, readings))
        return self._step(kept, u, y, self._move_traced)

    def framed(self, mean: Array) -> tuple[Array, Array]:
        """The state to give a controller of the nominal plant, and what to add to its action.

        Both count from where the plant rests at its target, under these loads and disturbances.
        """
        system, rest = self._system, self._rest
        state, loads = mean[: system.n], self._loads(mean)
        held = rest.holding(state[rest.disturbances])
        moved = state + rest.by_input @ loads - (held.state - system.target)
        return moved, held.inputs - system.holding_input - loads

    def framed_root(self, root: Array) -> Array:
        """That of the `framed` state."""
        return np.asarray(root[:, : self._system.n] + self._loads(root) @ self._rest.by_input.T)

    def _step(
        self, memory: Array, action: Array, readings: Array, move: Callable[[Array, Array], Array]
    ) -> list[Number]:
        system, rest, count = self._system, self._rest, self._estimated
        state, u = memory[: system.n], np.array(clipped(system, list(action)), dtype=memory.dtype)

        def step(points: Array) -> Array:
            variables = np.tile(memory[: self._size], (points.shape[1], 1))
            variables[:, self._uncertain] = points[0]
            loads = self._loads(variables)
            moved = move(variables[:, : system.n] + loads @ rest.by_input.T, u + loads)
            return np.hstack([moved[:, :count], points[0, :, count:]])[None]

        later, first = self._filter.advanced(self._belief(memory), step), self._filter.prior(1)
        sizes = np.append(system.scales.states[:count], self._sizes)
        is_sane = np.sum(abs(later.mean - first.mean) / sizes) < _RUNAWAY
        is_sane = is_sane & (np.sum(abs(later.root) / sizes) < _RUNAWAY)
        goes_on = (memory[-1] > 0) & is_sane
        belief = Belief(*(either(goes_on, *pair) for pair in zip(later, first, strict=True)))
        mean, root = self._filter.corrected(belief, readings[None, : self._measured])
        for i, most in enumerate((_LARGEST_LOAD * self._sizes).tolist(), count):
            mean[0, i] = traced.clip(mean[0, i], -most, most)

        known = move(state[None], u[None])[0]
        if not traced.is_same(memory[-1], 1.0):
            known = either(memory[-1] > 0, known, rest.before(readings))
        known[rest.disturbances] = readings[self._measured :]
        return self._packed(np.append(known, 0 * self._sizes), Belief(mean, root), 1.0)

    def _loads(self, variables: Array) -> Array:
        """(..., m), from (..., size)."""
        loads = variables[..., self._system.n :]
        return loads if len(self._sizes) else np.zeros((*loads.shape[:-1], self._system.m))

    def _move_traced(self, states: Array, inputs: Array) -> Array:
        program, rows = self._system.derived(fixed_step), zip(states, inputs, strict=True)
        return np.array([traced.run(program, {"x": x, "u": u})["next"] for x, u in rows], object)

    def _move_arrays(self, states: Array, inputs: Array) -> Array:
        columns, _ = self._system.derived(_step_on_arrays)(states.T, inputs.T)
        return np.column_stack([np.broadcast_to(column, len(states)) for column in columns])

    def _packed(self, variables: Array, belief: Belief, mark: Number) -> list[Number]:
        mean = variables.astype(object)
        mean[self._uncertain] = belief.mean[0]
        return [*mean, *belief.root.ravel(), mark]

    def _belief(self, memory: Array) -> Belief:
        count = len(self._uncertain)
        return Belief(memory[None, self._uncertain], memory[self._size : -1].reshape(1, -1, count))

    @cached_property
    def _on_floats(self) -> Callable[..., Any]:
        def step(memory: Numbers, action: Numbers, readings: Numbers) -> dict[str, Numbers]:
            return {"next": self.traced_step(memory, action, readings)}

        sizes = {"memory": len(self._first), "action": self._system.m}
        readings = self._measured + len(self._rest.disturbances)
        return float_function(traced.trace(step, **sizes, readings=readings))


class Unfiltered:
    """Stands in for the Estimator before a controller that uses only what is measured. The states
    that are not read stay at their targets."""

    operations = 0

    def __init__(self, system: System) -> None:
        assert system.observer is not None
        self._read = [system.states.index(x) for x in system.observer.readings(system.states)]
        self._first = np.append(system.target, 1.0)

    def first_memory(self) -> Array:
        return self._first

    def step(self, memory: Array, action: Array, readings: Array) -> Array:
        return np.array(self.traced_step(memory, action, readings))

    def mean(self, memory: Any) -> Any:
        return memory[:-1]

    def root(self, memory: Array) -> Array:
        return np.zeros((1, len(memory) - 1))

    def traced_step(self, memory: Any, action: Any, readings: Any) -> list[Number]:
        state = self._first.astype(object)
        state[self._read] = list(readings)
        return list(state)


def _with_loads(system: System, adapt: bool) -> Observer:
    """Of the estimated states and then the loads. Unless it is to `adapt`, those stay at 0."""
    observer = system.observer
    assert observer is not None
    if not observer.loads:
        return observer
    sizes = np.array([*observer.loads.values()]) * adapt
    spread = block_diag(observer.spread, np.diag(sizes))
    kicks = block_diag(observer.kicks, system.derived(load_drift) * adapt)
    return replace(observer, mean=np.append(observer.mean, 0 * sizes), spread=spread, kicks=kicks)


def _step_on_arrays(system: System) -> Callable[..., Any]:
    return array_function(system.derived(fixed_step))
