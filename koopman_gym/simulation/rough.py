"""Many steps at once in NumPy, for design work: nothing to compile, and no promise of accuracy."""

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.expressions.codegen import ARRAY_FUNCTIONS, as_function
from koopman_gym.simulation.compiled import CompiledStepper
from koopman_gym.simulation.schemes import CLASSICAL
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems.system import System
from koopman_gym.values import Array, real_array

_MOST_SUBSTEPS = 8  # Past this, the compiled stepper repays its compilation.


class RoughStepper:
    """Holds each input for `hold` steps. `duration` is that time, or 1 for a map."""

    def __init__(self, system: System, hold: int = 1) -> None:
        self._system = system if hold == 1 else system.replace(**{"system.dt": hold * system.dt})
        self.duration = 1.0 if system.discrete else self._system.dt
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
        h = self.duration / self._substeps

        def rates(y: Array) -> Array:
            result = np.empty(y.shape)
            for row, value in zip(result, self._rates([*y[:-1], *inputs]), strict=True):
                row[:] = value
            return result

        with np.errstate(all="ignore"):
            if self._system.discrete:
                y = rates(y)
            else:
                for _ in range(self._substeps):
                    y, _ = CLASSICAL.step(rates, y, h)
            return self._system.wrapped(y[:-1].T), y[-1]

    def _rows(self, x: Array, u: Array) -> tuple[Array, Array]:
        n, m = self._system.n, self._system.m
        x, u = real_array(x, "The states"), real_array(u, "The inputs")
        if x.shape[1:] != (n,) or u.shape not in ((len(x), m), (1, m), (m,)):
            raise InputError(
                f"The step takes states (k, {n}) and inputs (k, {m}), got {x.shape} and {u.shape}."
            )
        return x, np.broadcast_to(u, (len(x), m))
