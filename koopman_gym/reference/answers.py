"""How the oracle finds its answers. Each takes checked states (k, n) that share one step."""

import warnings
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from koopman_gym.errors import SolverError
from koopman_gym.optimum.exact.riccati import ExactOptimum, exact_costs
from koopman_gym.optimum.numerical import solve_afresh
from koopman_gym.optimum.optimal_policy import OptimalPolicy, warn_if_missing
from koopman_gym.optimum.solve import Optimum, solve_optimum
from koopman_gym.reference.choice import trial_starts
from koopman_gym.simulation.policy import ByStep, Policy
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.simulation.trajectory import Trajectory, simulate
from koopman_gym.systems.system import System
from koopman_gym.values import Array


def warn(doubt: str) -> None:
    warnings.warn(doubt, RuntimeWarning, stacklevel=2)


class Answers(ABC):
    reference: str | None = None  # The controller that the answers come from, if there is one

    def __init__(self, system: System) -> None:
        self.system = system

    @property
    @abstractmethod
    def policy(self) -> Policy: ...

    @property
    @abstractmethod
    def is_exact(self) -> bool: ...

    @abstractmethod
    def optimal_cost(self, start: Array) -> float: ...

    @abstractmethod
    def actions(self, states: Array, step: int) -> Array: ...

    @abstractmethod
    def advantages(self, states: Array, inputs: Array, step: int) -> Array: ...

    def values(self, states: Array, step: int) -> Array:
        if step == self.system.steps:
            return self.system.terminal_costs(states)
        return self._values(states, step)

    def regrets(self, episode: Trajectory, steps: list[int], key: int) -> Array:
        """If the optimum took over at each of these steps. `key` is that of the episode's kicks."""
        totals = np.cumsum([0, *episode.costs])[steps]
        for row, step in enumerate(steps):
            if step < self.system.steps:
                totals[row] += self._cost_to_go(episode.states[step], step, key)
        return np.asarray(totals - totals[0])

    @abstractmethod
    def _values(self, states: Array, step: int) -> Array: ...

    @abstractmethod
    def _cost_to_go(self, x: Array, step: int, key: int) -> float: ...


class WithoutNoise(Answers):
    """From the Riccati recursion where no limit binds, and elsewhere from the optimiser.

    It keeps its policy's memory, so that a walk along an optimal episode solves only once.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._policy = OptimalPolicy(system)
        self._memory = self._policy.first_memory()

    @property
    def policy(self) -> Policy:
        return self._policy

    @cached_property
    def is_exact(self) -> bool:
        return bool(exact_costs(self.system, trial_starts(self.system))[1].all())

    def optimal_cost(self, start: Array) -> float:
        optimum = solve_optimum(self.system, start[None], progress=False)
        if optimum.failure:
            raise SolverError(optimum.failure)
        return float(_with_warnings(optimum)[0])

    def actions(self, states: Array, step: int) -> Array:
        actions = np.full((len(states), self.system.m), np.nan)
        rows = self._solve_together(states, step, actions) if len(states) > 1 else [0]
        for row in rows:
            self._memory, action = self._policy.optimal_step(self._memory.at(step), states[row])
            if action is not None:
                actions[row] = action
        warn_if_missing(np.isnan(actions).any(axis=1), step)
        return actions

    def advantages(self, states: Array, inputs: Array, step: int) -> Array:
        reached, costs, crashed = self.system.derived(Stepper).step_rows(states, inputs)
        if not crashed.all():
            costs[~crashed] += self.values(reached[~crashed], step + 1)
        return costs - self.values(states, step)

    def _solve_together(self, states: Array, step: int, actions: Array) -> list[int]:
        """Fills in the actions that a batch gets quicker than one by one. Gives the other rows."""
        system = self.system
        _, is_exact = exact_costs(system, states, step)
        if is_exact.any():
            actions[is_exact] = system.derived(ExactOptimum).inputs(step, states[is_exact])
        rows: list[int] = np.flatnonzero(~is_exact).tolist()
        if step > 0:
            return rows
        for row, solution in zip(rows, solve_afresh(system, states[rows]), strict=True):
            if solution.trajectory is not None:
                actions[row] = solution.trajectory.inputs[0]
        return []

    def _values(self, states: Array, step: int) -> Array:
        system = self.system
        if step == 0:
            return _with_warnings(solve_optimum(system, states))
        values, is_exact = exact_costs(system, states, step)
        for row in np.flatnonzero(~is_exact):
            if system.m == 0:
                no_input = ByStep(lambda *_: ())
                values[row] = simulate(system, states[row], no_input, first_step=step).cost
            else:
                plan = self._policy.controller.search(states[row], step)
                values[row] = np.nan if plan is None else plan.cost
        warn_if_missing(np.isnan(values), step)
        return values

    def _cost_to_go(self, x: Array, step: int, key: int) -> float:
        return float(self._values(x[None], step)[0])


def _with_warnings(optimum: Optimum) -> Array:
    for doubt in optimum.doubts():
        warn(doubt)
    return optimum.costs
