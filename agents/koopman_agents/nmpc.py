"""Nonlinear model predictive control on the true equations, with LQR's terminal cost."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopman_agents.arrays import Array
from koopman_agents.options import check_whole_numbers
from koopman_gym import Agent, DesignError, design
from koopman_gym.design import Plan, Planner

MAX_SIZE = 20_000_000  # In horizon x (states + inputs)^3

_MAX_HORIZON = 10_000  # Steps
_LONGEST_DEFAULT = 1000
_SHORTEST_DEFAULT = 30  # A plant too large for this many steps is refused.
_SURPRISE = 0.3  # In scales. This far from where the plan led, another optimum may be the best.
_AS_PLANNED = 1e-5  # In scales. This near its plan, the plan's own feedback is as good as a solve.
_STALE = 0.05  # Of the horizon. After so many steps it solves anyway, to look further ahead.
_NUDGES = (1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1.0)  # Of an input's range
_SEARCH_EVERY = 10  # Steps, while solves fail: a search costs as much as a hundred of them.


class NMPC(Agent):
    """Options: `horizon`, in steps; `max_iterations` of a solve. Attributes: `failed_solves`.

    By default it looks a whole episode ahead, which costs little once the plan has settled.
    Where the end matters, it counts the steps since `reset` and plans up to the end: with Qf, or
    where an episode is too short for a move from another steady state to the target to pay.
    An episode begins with a search among many guesses. It solves again, from the last plan,
    whenever the state is not where that plan led.
    If that and a new search fail, the agent follows its last good plan, and LQR once that runs out.
    """

    def __init__(
        self, env: object, *, horizon: int | None = None, max_iterations: int = 200
    ) -> None:
        super().__init__(env)
        system = self.system
        if system.m == 0:
            raise DesignError("The system has no input, so there is nothing to plan.")
        longest = MAX_SIZE // (system.n + system.m) ** 3
        if horizon is None:
            affordable = max(longest, _SHORTEST_DEFAULT)
            self.horizon = min(system.steps, _LONGEST_DEFAULT, affordable)
        else:
            self.horizon = design.check_whole_number(horizon, "horizon", most=_MAX_HORIZON)
        if self.horizon > longest:
            raise DesignError(
                f"{system.n} states over {self.horizon} steps are too many to solve at every step. "
                "Use a shorter horizon, or try koopman-mpc, kooc or lqr."
            )
        self._gain, terminal = design.local_regulator(system)
        iterations = design.check_whole_number(max_iterations, "max_iterations")
        self._last_planner = self._planner = Planner(system, self.horizon, terminal, iterations)
        self._end_matters = (
            bool(system.Qf.any()) or not system.rests or self._planner.would_rather_stay()
        )
        if self._end_matters:
            self._last_planner = Planner(system, self.horizon, system.Qf, iterations)
        self.failed_solves = 0
        self.reset()

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        check_whole_numbers(options, horizon=(1, _MAX_HORIZON), max_iterations=(1, 100_000))

    def reset(self) -> None:
        self._ahead: Plan | None = None
        self._steps_to_search = 0
        self._steps_followed = 0
        self._steps_left = self.system.steps

    def act(self, observation: ArrayLike) -> Array:
        x = self.checked_state(observation)
        action = self._kept_inside(x, self._planned_action(x))
        self._steps_left = self._steps_left - 1 or self.system.steps
        return action

    def details(self) -> dict[str, Any]:
        return {"horizon": self.horizon, "failed_solves": self.failed_solves}

    def _planned_action(self, x: Array) -> Array:
        system = self.system
        self._steps_followed += 1
        has_inputs = self._ahead is not None and len(self._ahead.inputs) > 0
        is_fresh = has_inputs and self._steps_followed < _STALE * self.horizon
        if not (is_fresh and self._surprise(x) < _AS_PLANNED):
            if (plan := self._solve(x)) is not None:
                self._ahead, self._steps_followed = plan.after_one_step(), 0
                return np.array(plan.inputs[0])
            self.failed_solves += 1
        if self._ahead is not None and len(self._ahead.inputs):
            last, self._ahead = self._ahead, self._ahead.after_one_step()
            action = last.inputs[0] + last.gains[0] @ system.difference(x, last.states[0])
        else:
            action = system.holding_input - self._gain @ system.difference(x, system.target)
        return np.asarray(np.clip(action, *system.limits.T))

    def _surprise(self, x: Array) -> float:
        """How far, in scales, the state is from where the plan led; infinite if there is none."""
        if self._ahead is None:
            return np.inf
        apart = self.system.difference(x, self._ahead.states[0])
        return float((np.abs(apart) / self.system.scales.states).max())

    def _kept_inside(self, x: Array, action: Array) -> Array:
        """A plan that rides a bound may cross it by a hair. Then nudge one input, by the least."""
        system = self.system
        if not design.step(system, x, action).crashed:
            return action
        steps = np.diag(np.diff(design.input_range(system))[:, 0])
        for share in _NUDGES:
            for nudged in (*(action + share * steps), *(action - share * steps)):
                if not design.step(system, x, nudged).crashed:
                    return np.asarray(np.clip(nudged, *system.limits.T))
        return action

    def _solve(self, x: Array) -> Plan | None:
        ahead, plan = self._ahead, None
        planner, steps = self._planner, self.horizon
        if self._end_matters and self._steps_left <= steps:
            planner, steps = self._last_planner, self._steps_left
        self._steps_to_search -= 1
        if ahead is not None:
            plan = planner.improve(x, ahead, steps)
            if plan is not None and self._surprise(x) < _SURPRISE:
                return plan
        if plan is None and self._steps_to_search > 0:
            return None
        searched = planner.search(x, steps)
        self._steps_to_search = _SEARCH_EVERY if searched is None else 0
        found = [one for one in (plan, searched) if one is not None]
        return min(found, key=lambda one: one.cost, default=None)
