"""A step by fixed substeps, for design: quick and differentiable, but of unchecked accuracy."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.expressions.codegen import ARRAY_FUNCTIONS, as_function
from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.simulation.compiled import CompiledStepper
from koopman_gym.simulation.schemes import Vector, fixed_substeps
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems.system import System
from koopman_gym.values import Array, real_array

_MOST_SUBSTEPS = 8  # Past this, the compiled stepper repays its compilation.


def symbolic_step(system: System, substeps: int | None) -> Any:
    """A CasADi Function from `x` and `u` to the `next` state and the step's `cost`."""
    model = system.derived(SymbolicModel)
    count = substeps or model.substeps()
    with casadi_guard():
        x, u = model.x, model.u
        rates = casadi.Function("rates", [x, u], [casadi.vertcat(model.f, model.cost_rate)])
        y = _step(system, lambda y: rates(y[:-1], u), casadi.vertcat(x, 0), count)
        return casadi.Function("step", [x, u], [y[:-1], y[-1]], ["x", "u"], ["next", "cost"])


def _step(system: System, rates: Callable[[Vector], Vector], y: Vector, substeps: int) -> Vector:
    """y is the state and then the cost so far. A map's `rates` are its next y."""
    return rates(y) if system.discrete else fixed_substeps(rates, y, system.dt, substeps)


class ArrayStepper:
    """Many steps at once in NumPy, with nothing to compile. Each input is held for `hold` steps."""

    def __init__(self, system: System, hold: int = 1) -> None:
        self._system = system if hold == 1 else system.replace(**{"system.dt": hold * system.dt})
        self._substeps = self._system.derived(SymbolicModel).substeps()
        cost_rate = system.error_cost + system.input_cost / system.step_duration
        symbols = system.state_symbols + system.input_symbols
        self._rates = as_function([*system.expressions, cost_rate], symbols, ARRAY_FUNCTIONS)

    def step(self, x: Array, u: Array) -> tuple[Array, Array]:
        """Next states (count, n), which may be outside the bounds or NaN, and costs (count,)."""
        x, u = self._rows(x, u)
        if self._substeps > _MOST_SUBSTEPS:
            inside = np.clip(x, *self._system.bounds.T, order="C")
            reached, costs, crashed = self._system.derived(CompiledStepper).step(inside, u.copy())
            return np.where(crashed[:, None], np.nan, reached), np.where(crashed, np.nan, costs)
        y, inputs = np.vstack([x.T, np.zeros(len(x))]), list(np.ascontiguousarray(u.T))

        def rates(y: Array) -> Array:
            result = np.empty(y.shape)
            for row, value in zip(result, self._rates([*y[:-1], *inputs]), strict=True):
                row[:] = value
            return result

        with np.errstate(all="ignore"):
            y = _step(self._system, rates, y, self._substeps)
            return self._system.wrapped(y[:-1].T), y[-1]

    def _rows(self, x: Array, u: Array) -> tuple[Array, Array]:
        n, m = self._system.n, self._system.m
        x, u = real_array(x, "The states"), real_array(u, "The inputs")
        if x.shape[1:] != (n,) or u.shape not in ((len(x), m), (1, m), (m,)):
            raise InputError(
                f"The step takes states (k, {n}) and inputs (k, {m}), got {x.shape} and {u.shape}."
            )
        return x, np.broadcast_to(u, (len(x), m))
