"""The expert that the network imitates: optimal plans, as many as a fixed amount of work allows."""

from dataclasses import replace

import numpy as np

from koopman_agents.arrays import Array
from koopman_gym import System
from koopman_gym.design import Plan, Planner

_WORK = 2.2e7  # In the microseconds of `_spent`
_SLOW_FROM = 25  # States and inputs. From here on, a plan takes as long as 10,000 episodes.
_FEWEST = 4  # Starts in one request, whatever they take

# An optimal plan may need all of the input to just get over a hill, and then the least error in
# copying it costs another swing. So plans are made with this share of the input held back.
_RESERVE = 0.015


def is_slow_to_plan(system: System) -> bool:
    return system.n + system.m >= _SLOW_FROM


class Expert:
    def __init__(self, system: System) -> None:
        self._system, held = system, system.holding_input[:, None]
        self._limits = held + (1 - _RESERVE) * (system.limits - held)
        limits = dict(zip(system.inputs, self._limits.tolist(), strict=True))
        weaker = system.replace(**{"system.limits": limits})
        self._planner = Planner(weaker, system.steps, system.Qf)

    def plans(self, starts: Array, share: float) -> dict[int, Plan]:
        """By the index of its start, until this share of all the work is spent."""
        plans, enough = {}, self._spent() + share * _WORK
        for index, start in enumerate(starts):
            if index >= _FEWEST and self._spent() > enough:
                break
            plan = self._planner.search(start)
            if plan and len(plan.inputs):
                plans[index] = replace(plan, inputs=self._with_reserve(plan.inputs))
        return plans

    def _with_reserve(self, inputs: Array) -> Array:
        """An input at the reduced limit is taught as one at the true limit."""
        (low, high), near = self._system.limits.T, 1e-9 * self._system.scales.inputs
        inputs = np.where(inputs <= self._limits[:, 0] + near, low, inputs)
        return np.where(inputs >= self._limits[:, 1] - near, high, inputs)

    def _spent(self) -> float:
        """By a rough model, and not by the clock, so that a slow machine fits the same law."""
        system = self._system
        return self._planner.iterations * system.steps * (0.3 + 0.04 * (system.n + system.m) ** 2)
