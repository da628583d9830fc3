"""The optimal action at any state and step, where there is no noise."""

import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from koopman_gym.optimum.exact.riccati import ExactOptimum, exact_costs
from koopman_gym.optimum.numerical import solve_afresh
from koopman_gym.optimum.receding_horizon import (
    ON_PLAN,
    Memory,
    RecedingHorizon,
    distance,
    lqr_action,
)
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

_ON_PATH = 1e-7  # In scales. A path has no feedback to bring the state back.


class _OptimalPath(NamedTuple):
    first_step: int
    states: Array
    inputs: Array


class OptimalMemory(NamedTuple):
    planning: Memory
    path: _OptimalPath | None = None

    def at(self, step: int) -> "OptimalMemory":
        return self._replace(planning=self.planning.at(step))


class OptimalPolicy:
    """A Policy that follows the optimal episode, and replans if it is pushed off that."""

    def __init__(self, system: System) -> None:
        self._system = system

    @cached_property
    def controller(self) -> RecedingHorizon:
        return RecedingHorizon.to_the_end(self._system, search_radius=ON_PLAN)

    def first_memory(self) -> OptimalMemory:
        return OptimalMemory(Memory())

    def step(self, memory: OptimalMemory, x: Array) -> tuple[OptimalMemory, Array]:
        """With no optimum it warns and acts by LQR, so that other episodes still count."""
        system, step = self._system, memory.planning.step % self._system.steps
        (x,) = system.check_starts(x, "x")
        memory, action = self.optimal_step(memory.at(step), x)
        if action is None:
            warn_if_missing(np.array([True]), step)
            action = lqr_action(system, x)
        return memory, action

    def optimal_step(self, memory: OptimalMemory, x: Array) -> tuple[OptimalMemory, Array | None]:
        """The action is None where no optimum is found."""
        step, path = memory.planning.step, memory.path
        if self._system.m == 0:
            return memory.at(step + 1), np.empty(0)
        if not self._is_on(path, x, step):
            path = self._path_from(x, step)
        if path is not None:
            return OptimalMemory(Memory(step + 1), path), path.inputs[step - path.first_step].copy()
        if step == 0:  # The planner would try no more than the solver has.
            return memory.at(1), None
        planning, action = self.controller.planned_step(memory.planning, x)
        return memory._replace(planning=planning), action

    def _is_on(self, path: _OptimalPath | None, x: Array, step: int) -> bool:
        if path is None or step < path.first_step:
            return False
        return distance(self._system, x, path.states[step - path.first_step]) < _ON_PATH

    def _path_from(self, x: Array, step: int) -> _OptimalPath | None:
        """The exact one if that holds, and else the solver's, which starts only at step 0."""
        system = self._system
        if exact_costs(system, x[None], step)[1].all():
            return _OptimalPath(step, *system.derived(ExactOptimum).path(x, step))
        if step == 0:
            (solution,) = solve_afresh(system, x[None])
            if (episode := solution.trajectory) is not None:
                return _OptimalPath(0, episode.states, episode.inputs)
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        return OptimalPolicy, (self._system,)


def warn_if_missing(missing: Mask, step: int) -> None:
    if missing.any():
        warnings.warn(
            f"No optimum was found from {missing.sum()} of {len(missing)} states at step {step}, "
            "so their answers are NaN. A crash may be beyond avoiding there.",
            RuntimeWarning,
            stacklevel=2,
        )
