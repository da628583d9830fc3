"""The last resort for one step of a flow: stiff dynamics, blow-up, or rates that turn NaN."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from scipy.integrate import LSODA, Radau

from koopman_gym.errors import SolverError
from koopman_gym.systems.codegen import FLOAT_FUNCTIONS, as_function
from koopman_gym.systems.system import System
from koopman_gym.systems.values import Array

_MAX_SOLVER_STEPS = 200_000
_ESCAPED = 1e4  # In widths of the bounds: from this far out the state has blown up.


class CarefulStepper:
    def __init__(self, system: System) -> None:
        self._system = system
        self._rates = as_function(
            [*system.expressions, system.state_cost],
            system.state_symbols + system.input_symbols,
            FLOAT_FUNCTIONS,
        )
        low, high = system.bounds.T
        self._far_low, self._far_high = (
            low - _ESCAPED * (high - low),
            high + _ESCAPED * (high - low),
        )

    def advance(self, x: Sequence[float], u: Sequence[float]) -> tuple[float, ...]:
        """The next state and the state's cost, in one tuple; NaN where the solution ends."""

        def rates(_: float, y: Array) -> tuple[float, ...]:
            values = self._rates([*y[:-1].tolist(), *u])
            if not math.isfinite(sum(values)):
                raise FloatingPointError
            return values

        def tolerant_rates(t: float, y: Array) -> tuple[float, ...]:
            try:
                return rates(t, y)
            except (ArithmeticError, ValueError):
                return (math.nan,) * len(y)

        # LSODA is quick but cannot back away from a NaN at a trial point; Radau can.
        for method, function in ((LSODA, rates), (Radau, tolerant_rates)):
            try:
                with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                    solver = method(function, 0, [*x, 0], self._system.dt, rtol=1e-11, atol=1e-13)
                    if self._finishes(solver):
                        return tuple(solver.y.tolist())
            except (ArithmeticError, ValueError):
                continue
        return (math.nan,) * (len(x) + 1)

    def _finishes(self, solver: LSODA | Radau) -> bool:
        for _ in range(_MAX_SOLVER_STEPS):
            before = solver.t
            solver.step()
            state = solver.y[:-1]
            if (state < self._far_low).any() or (state > self._far_high).any():
                return True
            if solver.status != "running" or solver.t == before:
                return bool(solver.status == "finished")
        raise SolverError(
            f"{self._system.name}: one step of dt = {self._system.dt:g} needs more than "
            f"{_MAX_SOLVER_STEPS:,} solver steps. Use a smaller dt, or smooth the equations."
        )
