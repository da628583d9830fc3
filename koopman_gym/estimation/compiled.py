"""One Gaussian belief, whose whole step is one Program, and runs as machine code.

A Program has no loops, so it integrates by fixed substeps. Where their error estimate is too large,
as when a reactor ignites, it says so, and `mixture` takes that step on the environment's solver.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.compiler.machine_code import NativeFunction
from koopman_gym.compiler.traced import Number
from koopman_gym.estimation.fixed_step import filter_operations, fixed_step, substep_count
from koopman_gym.estimation.kalman import Belief, either
from koopman_gym.estimation.mixture import Mixture, MixtureFilter
from koopman_gym.estimation.model import FilterModel
from koopman_gym.simulation.episode import clipped
from koopman_gym.values import Array

Numbers = Sequence[Number]

MOST_OPERATIONS = 20_000  # Each thousand takes about a fifth of a second to compile.
_MOST_SUBSTEPS = 8
_MOST_ERROR = 1e-3  # In scales. A smaller error only widens the belief.


def can_compile(model: FilterModel) -> bool:
    """Whether the plant is not too stiff, and the Program would be short enough."""
    is_stiff = substep_count(model.informed) > _MOST_SUBSTEPS
    return not is_stiff and CompiledFilter.length(model) <= MOST_OPERATIONS


class CompiledFilter:
    """An Estimator whose memory is an array: the mean in the natural order, the root's entries for
    the variables that are not read exactly, and a mark. That is 0 before the first reading, 1 after
    it, and NaN if the Program's step cannot be trusted.

    In C it `is_alone`, with nothing to fall back on. It then takes every step, whose error only
    widens the belief, and starts again if it runs away.
    """

    def __init__(self, model: FilterModel, is_alone: bool = False) -> None:
        self._model, self._size, self._is_alone = model, len(model.order), is_alone
        self.operations = self.length(model)
        self._uncertain = self._size - model.exact_count
        self._first = np.pad(model.mean, (0, self._uncertain**2 + 1))
        self._first.flags.writeable = False
        self._careful = MixtureFilter(model)

    @staticmethod
    def length(model: FilterModel) -> int:
        return filter_operations(model.informed, len(model.order) - model.exact_count)

    def first_memory(self) -> Array:
        return self._first

    def step(self, memory: Array, action: Array, readings: Array) -> Array:
        given = np.concatenate([memory, action, readings])
        address = ctypes.addressof(ctypes.c_char.from_buffer(given.data))
        self._call(address, address)
        if given[len(memory) - 1] == 1:
            return given[: len(memory)]
        before = Mixture(self._belief(memory), np.zeros(1), has_begun=True)
        careful = self._careful
        after = careful.step(before if memory[-1] else careful.first_memory(), action, readings)
        return np.array(self._packed(after.belief, 1.0)) if after.has_begun else self._first

    def mean(self, memory: Any) -> Any:
        return memory[: self._size]

    def root(self, memory: Array) -> Array:
        return np.asarray(self._belief(memory).root[0][:, self._model.natural])

    def traced_step(self, memory: Numbers, action: Numbers, readings: Numbers) -> list[Number]:
        """`step` by fixed substeps alone, as a part of any Program."""
        model, u = self._model, clipped(self._model.system, action)
        program, errors = model.informed.derived(fixed_step), list[Number]()

        def step(points: Array) -> tuple[Array, Array]:
            results = [traced.run(program, {"x": x, "u": u}) for x in points[0]]
            errors.extend(np.array([one["error"] for one in results], dtype=object).mean(axis=0))
            moved = np.array([[one["next"] for one in results]], dtype=object)
            return moved, np.array([errors], dtype=object)

        later = model.advanced(self._belief(np.array(list(memory), dtype=object)), step)
        first, goes_on = model.independent(model.mean[None], model.deviation[None]), memory[-1] > 0
        if self._is_alone:
            goes_on = goes_on & _is_finite(later)
        belief = Belief(*(either(goes_on, *pair) for pair in zip(later, first, strict=True)))
        belief, _, _ = model.corrected(belief, readings)
        if self._is_alone:
            return self._packed(belief, 1.0)
        allowed = (_MOST_ERROR * model.informed.scales.states).tolist()
        is_accurate = traced.all_of([e < most for e, most in zip(errors, allowed, strict=True)])
        is_trusted = _is_finite(belief) & (is_accurate | ~goes_on)
        return self._packed(belief, traced.where(is_trusted, 1.0, math.nan))

    def _packed(self, belief: Belief, mark: Number) -> list[Number]:
        (mean,), (root,) = belief
        return [*mean[self._model.natural], *root[:, self._model.exact_count :].ravel(), mark]

    def _belief(self, memory: Array) -> Belief:
        count, model = self._uncertain, self._model
        root = np.full((count, self._size), 0.0, dtype=memory.dtype)
        root[:, model.exact_count :] = memory[self._size : -1].reshape(count, count)
        return Belief(memory[None, model.order], root[None])

    @cached_property
    def _native(self) -> NativeFunction:
        size, system = len(self._first), self._model.system

        def step(given: Numbers) -> dict[str, Numbers]:
            memory, rest = given[:size], given[size:]
            return {"memory": self.traced_step(memory, rest[: system.m], rest[system.m :])}

        return NativeFunction(traced.trace(step, given=size + system.m + len(system.readings)))

    @cached_property
    def _call(self) -> Callable[[int, int], None]:
        return ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(self._native.address)


def _is_finite(belief: Belief) -> Any:
    return abs(belief.mean.sum() + belief.root.sum()) < math.inf
