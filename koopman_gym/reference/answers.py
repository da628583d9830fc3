"""How the oracle finds its answers. Each takes checked states (k, n) that share one step."""

import warnings
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from koopman_gym.optimum.exact.riccati import ExactOptimum, has_exact_optimum
from koopman_gym.optimum.numerical import solve_afresh
from koopman_gym.optimum.replanner import Replanner
from koopman_gym.optimum.solve import solve_optimum
from koopman_gym.reference.choice import trial_starts
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.simulation.trajectory import simulate
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask


def warn(doubt: str) -> None:
    warnings.warn(doubt, RuntimeWarning, stacklevel=2)


class Answers(ABC):
    def __init__(self, system: System) -> None:
        self.system = system

    @property
    def law(self) -> FeedbackLaw | None:
        return None

    @property
    def reference(self) -> str | None:
        """The name of the controller that the answers come from, if they come from one."""
        return None

    @property
    @abstractmethod
    def is_exact(self) -> bool: ...

    @abstractmethod
    def values(self, states: Array, step: int) -> Array: ...

    @abstractmethod
    def actions(self, states: Array, step: int) -> Array: ...

    @abstractmethod
    def advantages(self, states: Array, inputs: Array, step: int) -> Array: ...


class WithoutNoise(Answers):
    """From the Riccati recursion where no limit binds, and elsewhere from the optimiser."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._exact = system.derived(ExactOptimum) if has_exact_optimum(system) else None
        self._replanner = Replanner(system)

    @cached_property
    def is_exact(self) -> bool:
        return bool(self._exact_values(trial_starts(self.system), 0)[1].all())

    def values(self, states: Array, step: int) -> Array:
        system = self.system
        if step == system.steps:
            return system.terminal_costs(states)
        if step == 0:
            optimum = solve_optimum(system, states)
            for doubt in optimum.doubts():
                warn(doubt)
            return optimum.costs
        values, is_known = self._exact_values(states, step)
        for row in np.flatnonzero(~is_known):
            if system.m:
                values[row] = self._replanner.cost(states[row], step)
            else:
                values[row] = simulate(system, states[row], lambda *_: (), first=step).cost
        self._check_found(np.isnan(values), step)
        return values

    def actions(self, states: Array, step: int) -> Array:
        system, replanner = self.system, self._replanner
        actions = np.full((len(states), system.m), np.nan)
        if system.m == 0:
            return actions
        if len(states) == 1 and (known := replanner.known_action(states[0], step)) is not None:
            return known[None]
        is_exact = self._exact_values(states, step)[1]
        if self._exact is not None and is_exact.any():
            actions[is_exact] = self._exact.inputs(step, states[is_exact])
            if len(states) == 1:
                replanner.record(step, *self._exact.trajectory(states[0], step)[:2])
        rows = np.flatnonzero(~is_exact)
        if step == 0:
            for row, solution in zip(rows, solve_afresh(system, states[rows]), strict=True):
                if (episode := solution.trajectory) is not None:
                    actions[row] = episode.inputs[0]
                    replanner.record(0, episode.states, episode.inputs)
        else:
            for row in rows:
                if (action := replanner.action(states[row], step)) is not None:
                    actions[row] = action
        self._check_found(np.isnan(actions).any(axis=1), step)
        return actions

    def advantages(self, states: Array, inputs: Array, step: int) -> Array:
        reached, costs, crashed = self.system.derived(Stepper).step_rows(states, inputs)
        if not crashed.all():
            costs[~crashed] += self.values(reached[~crashed], step + 1)
        return costs - self.values(states, step)

    def _exact_values(self, states: Array, step: int) -> tuple[Array, Mask]:
        if self._exact is None:
            return np.empty(len(states)), np.zeros(len(states), dtype=bool)
        return self._exact.costs(states, step)

    def _check_found(self, missing: Mask, step: int) -> None:
        if missing.any():
            warn(
                f"No optimum was found from {missing.sum()} of {len(missing)} states at step "
                f"{step}, so their answers are NaN. A crash may be beyond avoiding there."
            )
