"""The optimal action and cost from any state at any step, as if no kick were to come."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from koopman_gym.optimum.ddp.plan import Plan
from koopman_gym.optimum.numerical import is_small_enough
from koopman_gym.systems.system import System
from koopman_gym.values import Array

if TYPE_CHECKING:
    from koopman_gym.optimum.planner import Planner

# Distances from where a plan led, in scales
_AS_RECORDED = 1e-7  # A recorded episode has no feedback to bring the state back.
_AS_PLANNED = 1e-5
_SAME_BASIN = 0.3  # After a kick this small, the best plan is taken to be near the last.

_USUAL_KICK = 3.0  # Deviations. The same goes for any such kick, or every step would be a search.
_SEARCH_EVERY = 20  # Steps under noise, as small kicks add up


@dataclass(frozen=True, eq=False)
class _Recorded:
    first_step: int
    states: Array
    inputs: Array


class Replanner:
    """It keeps its last plan, so that a walk along an optimal episode solves only once."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.forget()

    def forget(self) -> None:
        self._recorded: _Recorded | None = None
        self._ahead: Plan | None = None
        self._next_step = 0

    def cost(self, x: Array, step: int) -> float:
        """NaN if no plan is found. It does not depend on earlier calls."""
        plan = self._search(x, step)
        return np.nan if plan is None else plan.cost

    def record(self, step: int, states: Array, inputs: Array) -> None:
        """Keep an optimal episode, from this step on, that was found elsewhere."""
        self._recorded = _Recorded(step, states, inputs)

    def known_action(self, x: Array, step: int) -> Array | None:
        """The action, if the state is on the recorded episode or the last plan."""
        recorded, ahead = self._recorded, self._ahead
        if recorded is not None and step >= recorded.first_step:
            row = step - recorded.first_step
            if self._distance(x, recorded.states[row]) < _AS_RECORDED:
                return np.array(recorded.inputs[row])
        if ahead is not None and len(ahead.inputs) and self._surprise(x, step) < _AS_PLANNED:
            return self._follow(ahead, x, step)
        return None

    def action(self, x: Array, step: int) -> Array | None:
        """None if no plan is found, and the last one has run out."""
        if (known := self.known_action(x, step)) is not None:
            return known
        system, surprise, plans = self._system, self._surprise(x, step), []
        ahead = self._ahead if np.isfinite(surprise) else None
        trusted = _AS_PLANNED
        if system.is_noisy and step % _SEARCH_EVERY:
            trusted = max(_SAME_BASIN, _USUAL_KICK * (system.kicks / system.scales.states).max())
        if ahead is not None:
            plans.append(self._planner.improve(x, ahead, system.steps - step))
        if surprise >= trusted or plans[0] is None:
            plans.append(self._search(x, step))
        best = min(filter(None, plans), key=lambda plan: plan.cost, default=ahead)
        if best is None or not len(best.inputs):
            self._ahead = None
            return None
        return self._follow(best, x, step)

    @cached_property
    def _planner(self) -> "Planner":
        from koopman_gym.optimum.planner import Planner  # numba and CasADi are slow to import.

        return Planner(self._system, self._system.steps, self._system.Qf)

    def _search(self, x: Array, step: int) -> Plan | None:
        if not is_small_enough(self._system):
            return None
        return self._planner.search(x, self._system.steps - step)

    def _follow(self, plan: Plan, x: Array, step: int) -> Array:
        self._ahead, self._next_step = plan.after_one_step(), step + 1
        action = plan.inputs[0] + plan.gains[0] @ self._system.difference(x, plan.states[0])
        return np.asarray(np.clip(action, *self._system.limits.T))

    def _surprise(self, x: Array, step: int) -> float:
        """Infinite unless the last plan has come to this very step."""
        if self._ahead is None or step != self._next_step:
            return np.inf
        return self._distance(x, self._ahead.states[0])

    def _distance(self, x: Array, other: Array) -> float:
        apart = self._system.difference(x, other)
        return float((np.abs(apart) / self._system.scales.states).max())
