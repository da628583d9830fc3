"""The oracle's answers without noise: by Riccati where no limit binds, else by the optimiser."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from koopman_gym.errors import SolverError
from koopman_gym.optimum.exact.riccati import ExactOptimum, exact_costs, weight_ahead
from koopman_gym.optimum.numerical import solve_afresh
from koopman_gym.optimum.receding_horizon import (
    ON_PLAN,
    Memory,
    RecedingHorizon,
    distance,
    has_faded,
    is_at_rest,
    is_free,
    is_on_plan,
    lqr_action,
)
from koopman_gym.optimum.solve import Optimum, solve_optimum
from koopman_gym.reference.answers import Answers, warn
from koopman_gym.reference.choice import trial_starts
from koopman_gym.simulation.policy import ByStep, Policy
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.simulation.trajectory import simulate
from koopman_gym.values import Array

_ON_PATH = 1e-7  # In scales. A path has no feedback to bring the state back.


class _OptimalPath(NamedTuple):
    first_step: int
    states: Array
    inputs: Array


_Walk = tuple[Memory, _OptimalPath | None]


class WithoutNoise(Answers):
    """It is also the Policy that follows the optimal path, and replans if it is pushed off that."""

    _walk: _Walk = (Memory(), None)  # So that questions along an optimal episode solve only once

    @property
    def policy(self) -> Policy:
        return self

    @cached_property
    def is_exact(self) -> bool:
        return bool(exact_costs(self.system, trial_starts(self.system))[1].all())

    def first_memory(self) -> _Walk:
        return Memory(), None

    def step(self, walk: _Walk, x: Array, /) -> tuple[_Walk, Array]:
        """With no optimum it warns and acts by LQR, so that other episodes still count."""
        system, step = self.system, walk[0].step % self.system.steps
        walk, action = self._optimal_step(walk, system.check_starts(x, "x")[0], step)
        if action is None:
            _warn_if_missing(np.array([np.nan]), step)
            action = lqr_action(system, x)
        return walk, action

    def optimal_cost(self, start: Array) -> float:
        optimum = solve_optimum(self.system, start[None], progress=False)
        if optimum.failure:
            raise SolverError(optimum.failure)
        return float(_with_warnings(optimum)[0])

    def actions(self, states: Array, step: int) -> Array:
        actions = np.full((len(states), self.system.m), np.nan)
        rows = self._solve_together(states, step, actions) if len(states) > 1 else [0]
        for row in rows:
            self._walk, action = self._optimal_step(self._walk, states[row], step)
            if action is not None:
                actions[row] = action
        _warn_if_missing(actions.sum(axis=1), step)
        return actions

    def advantages(self, states: Array, inputs: Array, step: int) -> Array:
        reached, costs, crashed = self.system.derived(Stepper).step_rows(states, inputs)
        if not crashed.all():
            ahead = self.values(reached[~crashed], step + 1)
            costs[~crashed] += weight_ahead(self.system, step) * ahead
        return costs - self.values(states, step)

    @cached_property
    def _controller(self) -> RecedingHorizon:
        return RecedingHorizon.to_the_end(self.system, search_radius=ON_PLAN)

    def _optimal_step(self, walk: _Walk, x: Array, step: int) -> tuple[_Walk, Array | None]:
        """The action is None where no optimum is found."""
        memory, path = walk[0].at(step), walk[1]
        if self.system.m == 0:
            return (Memory(step + 1), None), np.empty(0)
        if not self._is_on(path, x, step):
            path = None if is_on_plan(self.system, memory, x) else self._path_from(x, step)
        if path is not None:
            return (Memory(step + 1), path), path.inputs[step - path.first_step].copy()
        if step == 0:  # The planner would try no more than the solver has.
            return (Memory(1), walk[1]), None
        memory, action = self._controller.planned_step(memory, x)
        return (memory, walk[1]), action

    def _is_on(self, path: _OptimalPath | None, x: Array, step: int) -> bool:
        if path is None or step < path.first_step or has_faded(self.system, step - path.first_step):
            return False
        return distance(self.system, x, path.states[step - path.first_step]) < _ON_PATH

    def _path_from(self, x: Array, step: int) -> _OptimalPath | None:
        """The exact one if that holds, and else the solver's, which starts only at step 0."""
        system = self.system
        if exact_costs(system, x[None], step)[1].all():
            return _OptimalPath(step, *system.derived(ExactOptimum).path(x, step))
        if step == 0:
            (solution,) = solve_afresh(system, x[None])
            if (episode := solution.trajectory) is not None:
                return _OptimalPath(0, episode.states, episode.inputs)
        return None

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

    def _cost_of_resting(self, x: Array, step: int) -> float | None:
        """LQR's, if the state is at rest and that is next to nothing."""
        system = self.system
        if not is_at_rest(system, x):
            return None
        lqr = ByStep(lambda _, state: lqr_action(system, np.array(state)).tolist())
        cost = system._total(simulate(system, x, lqr, first_step=step).costs)
        return cost if is_free(system, cost / system.steps) else None

    def _values(self, states: Array, step: int) -> Array:
        system = self.system
        if step == 0:
            return _with_warnings(solve_optimum(system, states))
        values, is_exact = exact_costs(system, states, step)
        for row in np.flatnonzero(~is_exact):
            if system.m == 0:
                free = simulate(system, states[row], ByStep(lambda *_: ()), first_step=step)
                values[row] = system._total(free.costs)
            elif (resting := self._cost_of_resting(states[row], step)) is not None:
                values[row] = resting
            else:
                plan = self._controller.search(states[row], step)
                values[row] = np.nan if plan is None else plan.cost
        _warn_if_missing(values, step)
        return values


def _warn_if_missing(answers: Array, step: int) -> None:
    if missing := np.isnan(answers).sum():
        warn(
            f"No optimum was found from {missing} of {len(answers)} states at step {step}, so "
            "their answers are NaN. A crash may be beyond avoiding there."
        )


def _with_warnings(optimum: Optimum) -> Array:
    for doubt in optimum.doubts():
        warn(doubt)
    return optimum.costs
