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
from koopman_gym.compiler.program import Program
from koopman_gym.compiler.traced import Number
from koopman_gym.estimation.kalman import Belief
from koopman_gym.estimation.mixture import Mixture, MixtureFilter
from koopman_gym.estimation.model import FilterModel
from koopman_gym.expressions.codegen import as_function
from koopman_gym.simulation.closed_form import closed_form_step
from koopman_gym.simulation.episode import clipped
from koopman_gym.simulation.schemes import DORMAND_PRINCE
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems import angles
from koopman_gym.systems.system import System
from koopman_gym.values import Array

Numbers = Sequence[Number]

_MOST_OPERATIONS = 20_000  # Each thousand takes about a fifth of a second to compile.
_MOST_SUBSTEPS = 8
_MOST_ERROR = 1e-3  # In scales. A smaller error only widens the belief.


def fixed_step(system: System) -> Program | None:
    """From `x` and `u` to the `next` state and its `error`. None if the plant is too stiff."""
    formula = system.derived(closed_form_step)
    substeps = 1 if formula else system.derived(SymbolicModel).substeps()
    if substeps > _MOST_SUBSTEPS:
        return None
    rates = as_function(system.expressions, system.plant.equations.symbols, traced.FUNCTIONS)

    def step(x: Numbers, u: Numbers) -> dict[str, Numbers]:
        y, errors = np.array(list(x), dtype=object), np.full(system.n, 0.0, dtype=object)
        if formula is not None:
            y[:] = formula([*x, *u])[:-1]
            for i in np.flatnonzero(system.angle).tolist():  # A map may wrap it.
                y[i] = angles.near(y[i], x[i], traced.floor)
        else:
            for _ in range(substeps):
                y, error = DORMAND_PRINCE.step(
                    lambda at: np.array(rates([*at, *u]), dtype=object), y, system.dt / substeps
                )
                errors += abs(error)
        return {"next": list(y), "error": list(errors)}

    return traced.trace(step, x=system.n, u=system.m)


def can_compile(model: FilterModel) -> bool:
    """Whether the Program would be short enough. That of a dense covariance is cubic in size."""
    step, uncertain = model.informed.derived(fixed_step), len(model.order) - model.exact_count
    if step is None:
        return False
    return (2 * uncertain + 1) * len(step.operations) + 8 * uncertain**3 <= _MOST_OPERATIONS


class CompiledFilter:
    """An Estimator whose memory is an array: the mean in the natural order, the root's entries for
    the variables that are not read exactly, and a mark. That is 0 before the first reading, 1 after
    it, and NaN if the Program's step cannot be trusted."""

    def __init__(self, model: FilterModel) -> None:
        self._model, self._size = model, len(model.order)
        self._uncertain = self._size - model.exact_count
        self._first = np.pad(model.mean, (0, self._uncertain**2 + 1))
        self._first.flags.writeable = False
        self._careful = MixtureFilter(model)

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
        assert program is not None

        def step(points: Array) -> tuple[Array, Array]:
            results = [traced.run(program, {"x": x, "u": u}) for x in points[0]]
            errors.extend(np.array([one["error"] for one in results], dtype=object).mean(axis=0))
            moved = np.array([[one["next"] for one in results]], dtype=object)
            return moved, np.array([errors], dtype=object)

        has_begun = memory[-1] > 0

        def chosen(later: Number, first: Number) -> Number:
            return first if traced.is_same(later, first) else traced.where(has_begun, later, first)

        each: Any = np.frompyfunc(chosen, 2, 1)
        later = model.advanced(self._belief(np.array(list(memory), dtype=object)), step)
        first = model.independent(model.mean[None], model.deviation[None])
        belief, _, _ = model.corrected(Belief(*map(each, later, first)), readings)
        allowed = (_MOST_ERROR * model.informed.scales.states).tolist()
        is_accurate = traced.all_of([e < most for e, most in zip(errors, allowed, strict=True)])
        is_finite = abs(belief.mean.sum() + belief.root.sum()) < math.inf
        is_trusted = is_finite & (is_accurate | ~has_begun)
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
