"""Adaptive substeps in machine code, with a row in each lane of a vector."""

import math
from typing import Any, NamedTuple

import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.compiler.llvm_code import Lanes
from koopman_gym.compiler.machine_code import NativeFunction, aligned_zeros, lanes_for
from koopman_gym.compiler.program import Program
from koopman_gym.compiler.traced import where
from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.simulation.step_size import accept_or_reject
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_MOST_TRIALS = 2000  # A step that needs more is left to `adaptive`, which finds out why.


class LaneSolver(NamedTuple):
    """What `integrate_rows` works with. The last axis of each array has the lanes."""

    trial: int  # The address of its machine code
    jobs: Any  # Which of the rows each lane has
    u: Array
    reached: Array
    share: Array
    left: Array
    trials: Array

    @classmethod
    def zeros(cls, trial: int, n: int, m: int, lanes: int) -> "LaneSolver":
        u, reached = aligned_zeros(m, lanes), aligned_zeros(n + 1, lanes)
        return cls(trial, np.zeros(lanes, np.int64), u, reached, *aligned_zeros(3, lanes))


class AdaptiveLanes:
    """It knows nothing of roots' edges. `rounded` is as in NativeFunction."""

    def __init__(self, system: System, rounded: bool) -> None:
        trial = _trial(system)
        self._system, self._width = system, lanes_for(trial)
        lanes = Lanes({*trial.arguments, *trial.results}, self._width, stride=self._width)
        self._trial = NativeFunction(trial, lanes, rounded)

    def scratch(self) -> LaneSolver:
        """For one thread at a time, while this object lives."""
        return LaneSolver.zeros(self._trial.address, self._system.n, self._system.m, self._width)


def no_lanes() -> LaneSolver:
    """For a kernel whose System never needs substeps."""
    return LaneSolver.zeros(0, 0, 0, 0)


def _trial(system: System) -> Program:
    """One substep under the input `u`, accepted or rejected. It renews the state and then the cost
    `reached`, the `share` to try, what is `left` of the step, and the count of `trials`."""
    # These load CasADi, which is slow to import.
    from koopman_gym.compiler.from_casadi import program_of
    from koopman_gym.simulation.adaptive import first_scheme, trial_function
    from koopman_gym.simulation.symbolic import SymbolicModel

    with casadi_guard():
        equations = system.derived(SymbolicModel).f
        substep = program_of(trial_function(system, equations, first_scheme(system)))

    def trial(u: Any, reached: Any, share: Any, left: Any, trials: Any) -> dict[str, list[Any]]:
        *x, cost = reached
        *y, more, error = traced.run(substep, {"point": [*x, *u, *share]})["result"]
        accepted, share, left = accept_or_reject(error, share[0], left[0])
        pairs = zip([*y, cost + more], reached, strict=True)
        return {
            "next_reached": [where(accepted, new, old) for new, old in pairs],
            "next_share": [share],
            "next_left": [where(trials[0] < _MOST_TRIALS, left, math.nan)],
            "next_trials": [trials[0] + 1.0],
        }

    return traced.trace(trial, u=system.m, reached=system.n + 1, share=1, left=1, trials=1)
