"""Receding-horizon control on the trajectory optimiser: `nmpc`, and the oracle's replanning.

Plans ignore noise. While the state is where the last plan led, that plan's feedback gives the
action. Otherwise the plan is improved from the new state, and after a large deviation a search
looks for a better local optimum. If both fail, the last plan is followed to its end, and then LQR.
"""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.optimum.ddp.plan import Plan
from koopman_gym.optimum.numerical import is_small_enough
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.systems.system import System, usual_inputs
from koopman_gym.values import Array

if TYPE_CHECKING:
    from koopman_gym.optimum.planner import Planner

ON_PLAN = 1e-5  # In scales. This near its plan, the plan's own feedback is as good as a solve.
SAME_BASIN = 0.3  # In scales. After a smaller deviation, the best plan is taken to be close by.

_REFRESH = 0.05  # Of the horizon. After so many steps it solves anyway, to look further ahead.
_FADED = 1e-3  # A step with a smaller weight in a plan is solved to too few digits.
_NUDGES = (1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1.0)  # Of an input's range


class Memory(NamedTuple):
    """The count of steps goes on past the episode's end, where another is taken to begin."""

    step: int = 0
    plan: Plan | None = None  # What is left of the last one
    solved_at: int = 0
    no_search_until: int = 0

    def at(self, step: int) -> "Memory":
        """For a question at any step. A plan holds only at the step that it has come to."""
        return self if step == self.step else Memory(step)


@dataclass(eq=False)
class RecedingHorizon:
    """A Policy. Each thread needs its own.

    Attributes:
        receding: Plans `horizon` steps, with a terminal cost that stands for all later ones.
        final: Plans up to the episode's end. It takes over once that is within the horizon.
        search_radius: A deviation from the plan, in scales, from which it searches.
        search_period: At every so many steps any deviation is enough, as small ones add up.
        search_pause: Steps from a search that failed to the next.
    """

    system: System
    horizon: int
    receding: "Planner | None"
    final: "Planner | None"
    search_radius: float = SAME_BASIN
    search_period: int | None = None
    search_pause: int = 1
    first_step: int = 0
    failed_solves: int = 0

    @classmethod
    def to_the_end(
        cls, system: System, search_radius: float, search_period: int | None = None
    ) -> "RecedingHorizon":
        """Its horizon is endless, so no plan needs refreshing. Too large a plant gets no plans."""
        from koopman_gym.optimum.planner import Planner  # numba and CasADi are slow to import.

        final = Planner(system, system.steps, system.Qf) if is_small_enough(system) else None
        return cls(system, sys.maxsize, None, final, search_radius, search_period)

    def first_memory(self) -> Memory:
        return Memory(self.first_step)

    def step(self, memory: Memory, observation: ArrayLike) -> tuple[Memory, Array]:
        x = np.asarray(observation, dtype=float)
        return self.followed(self.updated(memory, x), x, self.system.limits)

    def planned_step(self, memory: Memory, x: Array) -> tuple[Memory, Array | None]:
        """The action is None if no plan is found, and the last one has run out."""
        return self._along_plan(self.updated(memory, x), x, self.system.limits)

    def updated(self, memory: Memory, x: Array) -> Memory:
        """With a plan from x, unless none is found."""
        age = memory.step - memory.solved_at
        is_stale = age >= _REFRESH * self.horizon or has_faded(self.system, age)
        if is_stale or not is_on_plan(self.system, memory, x):
            return self.replanned(memory, x)
        return memory

    def followed(self, memory: Memory, x: Array, limits: Array) -> tuple[Memory, Array]:
        """The rest of `step`."""
        memory, action = self._along_plan(memory, x, limits)
        if action is None:
            action = lqr_action(self.system, x)
        return memory, _kept_inside(self.system, x, action)

    def improved(self, x: Array, plan: Plan, step: int) -> Plan | None:
        """The best plan from x near this one."""
        planner, steps = self._planner_at(step)
        return None if planner is None else planner.improve(x, plan, steps)

    def search(self, x: Array, step: int) -> Plan | None:
        """The best plan from scratch."""
        planner, steps = self._planner_at(step)
        return None if planner is None else planner.search(x, steps)

    def _along_plan(self, memory: Memory, x: Array, limits: Array) -> tuple[Memory, Array | None]:
        step, plan = memory.step + 1, memory.plan
        if plan is None or not len(plan.inputs):
            return memory._replace(step=step), None
        action = plan.inputs[0] + plan.gains[0] @ self.system.difference(x, plan.states[0])
        memory = memory._replace(step=step, plan=plan.after_one_step())
        return memory, np.clip(action, *limits.T)

    def replanned(self, memory: Memory, x: Array) -> Memory:
        """The last plan stays if no new one is found."""
        step, last, plan = memory.step, memory.plan, None
        must_search = step >= memory.no_search_until
        if last is not None:
            plan = self.improved(x, last, step)
            if plan is not None and plan.feasible:
                must_search = distance(self.system, x, last.states[0]) >= self._radius_at(step)
        if must_search:
            searched = self.search(x, step)
            pause = 0 if searched and searched.feasible else self.search_pause
            memory = memory._replace(no_search_until=step + pause)
            plan = min(filter(None, (plan, searched)), key=self._rank, default=None)
        self.failed_solves += plan is None or not plan.feasible
        return memory if plan is None else memory._replace(plan=plan, solved_at=step)

    def _rank(self, plan: Plan) -> tuple[float, float]:
        """How far it crosses the bounds, and then its cost."""
        excess = plan.states - plan.states.clip(*self.system.bounds.T)
        violation = np.sum((excess / self.system.scales.states) ** 2) if not plan.feasible else -1
        return float(violation), plan.cost

    def _planner_at(self, step: int) -> "tuple[Planner | None, int]":
        """With the number of steps that it is to plan."""
        steps_left = self.system.steps - step % self.system.steps
        if self.final is not None and steps_left <= self.horizon:
            return self.final, steps_left
        return self.receding, self.horizon

    def _radius_at(self, step: int) -> float:
        if self.search_period and step % self.search_period == 0:
            return ON_PLAN
        return self.search_radius


def is_on_plan(system: System, memory: Memory, x: Array) -> bool:
    if memory.plan is None or not len(memory.plan.inputs):
        return False
    return distance(system, x, memory.plan.states[0]) < ON_PLAN


def has_faded(system: System, age: int) -> bool:
    """Whether a discount has left too little weight on this step of a plan."""
    return system._discount**age < _FADED


def is_at_rest(system: System, x: Array) -> bool:
    """Whether all that can move is at its target.

    With drawn parameters, no regulator ends a plan from there, and its cost may be mere round-off.
    The optimiser then fails to converge, and a search may return some far costlier motion.
    """
    moving = np.where(system.plant.equations.stay_put, system.target, x)
    return distance(system, moving, system.target) < ON_PLAN


def is_free(system: System, cost: float) -> bool:
    return cost < ON_PLAN**2 * system.scales.cost


def distance(system: System, x: Array, other: Array) -> float:
    """In scales, along the state in which they differ most."""
    return float((np.abs(system.difference(x, other)) / system.scales.states).max())


def lqr_action(system: System, x: Array) -> Array:
    """The fallback where there is no plan."""
    from koopman_gym.simulation.symbolic import local_regulator  # CasADi is slow to import.

    gain, _ = system.derived(local_regulator)
    action = system.holding_input - gain @ system.difference(x, system.target)
    return np.asarray(np.clip(action, *system.limits.T))


def _kept_inside(system: System, x: Array, action: Array) -> Array:
    """A plan that rides a bound may cross it by a hair. Then nudge one input, by the least."""

    def crashes(inputs: Array) -> bool:
        return system.derived(Stepper).step(tuple(x.tolist()), inputs.tolist())[2]

    if not crashes(action):
        return action
    ranges = np.diag(np.diff(usual_inputs(system))[:, 0])
    for share in _NUDGES:
        for nudged in (*(action + share * ranges), *(action - share * ranges)):
            if not crashes(nudged):
                return np.asarray(np.clip(nudged, *system.limits.T))
    return action
