"""`nmpc`: receding-horizon control of a plant that is not its model, with bounded work in a step.

While the plant does as the model says, this is the RecedingHorizon itself. Once it does not:

- A step makes only a few iterations from the last plan, and the next step goes on from there.
- Plans keep a margin from the bounds.
- A plan that crosses a bound, by as little as the optimiser can make it, is better than none.
"""

import sys
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from koopman_gym.optimum.caution import backed_off
from koopman_gym.optimum.errors_seen import ErrorsSeen
from koopman_gym.optimum.margins import Margins, read_margin
from koopman_gym.optimum.receding_horizon import (
    SAME_BASIN,
    Memory,
    RecedingHorizon,
    is_at_rest,
    is_free,
    is_on_plan,
)
from koopman_gym.optimum.tracking import TrackingPlanner
from koopman_gym.simulation.policy import Estimate
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.simulation.symbolic import local_regulator
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_SEARCH_PAUSE = 10  # Steps, while solves fail: a search costs as much as a hundred of them.
_SETBACK, _LEAST_SETBACK = 0.1, 5.0  # A rise in a plan's cost: as a share, and in typical steps
_SEARCHES, _SEARCH_PERIOD = 40, 3  # The most after a setback, and the steps between them
_TIGHTENINGS = 2  # Of the margins in a step
_BACK_OFF = 5  # Times the iterations of a step, for the dozens of solves of `caution`
_EXPLAINED = 3.0  # Deviations. A margin allows for such an error already.
_ROUND_OFF = 1e-10  # In scales


class RealTimeMemory(NamedTuple):
    """`expected` is the state that the last action should lead to, and its stated deviation."""

    planning: Memory
    seen: ErrorsSeen
    expected: tuple[Array, Array] | None = None
    searches_left: int = 0


@dataclass(eq=False)
class Work:
    """Of all steps so far. An episode's first, which searches, is counted apart."""

    iterations: Counter[float] = field(default_factory=Counter)
    seconds: Counter[float] = field(default_factory=Counter)
    first_seconds: float = 0.0

    def add(self, is_first: bool, iterations: int, seconds: float) -> None:
        seconds = float(f"{seconds:.2g}")  # So the counts stay few, however long it runs.
        if is_first:
            self.first_seconds = max(self.first_seconds, seconds)
        else:
            self.iterations[iterations] += 1
            self.seconds[seconds] += 1

    def summary(self) -> dict[str, Any]:
        facts: dict[str, Any] = {}
        for name, counts in (("iterations", self.iterations), ("seconds", self.seconds)):
            if values := sorted(counts):
                middle = np.searchsorted(np.cumsum([counts[v] for v in values]), counts.total() / 2)
                facts |= {f"median_step_{name}": values[middle], f"worst_step_{name}": values[-1]}
        return facts | {"first_step_seconds": self.first_seconds} if self.first_seconds else facts


class RealTimeControl:
    """A Policy on a state, or on an Estimate. Each thread needs its own.

    `iterations` is the most in any step but an episode's first. A `margin` replaces its own.
    """

    def __init__(self, system: System, horizon: int, iterations: int, margin: Any) -> None:
        self._margin = None if margin is None else read_margin(system, margin)[None]
        self.system, self.work, self._iterations = system, Work(), iterations
        planners = _planners(system, horizon, iterations)
        self.controller = RecedingHorizon(system, horizon, *planners, search_pause=_SEARCH_PAUSE)
        self._planners = [planner for planner in planners if planner is not None]
        self._margins, self._certain = Margins(system), np.zeros((0, system.n))

    def first_memory(self) -> RealTimeMemory:
        seen = ErrorsSeen.none(self.system.n)
        return RealTimeMemory(self.controller.first_memory(), seen)

    def step(self, memory: RealTimeMemory, given: Any) -> tuple[RealTimeMemory, Array]:
        began, before, system = time.perf_counter(), self._iterations_so_far, self.system
        if not isinstance(given, Estimate):
            given = Estimate(np.array(given, dtype=float), self._certain, system.limits)
        x, is_first = given.mean, memory.planning.step == 0
        seen = self._seen(memory, x)
        self._allow(sys.maxsize if is_first else self._iterations)
        planned = self._planned(memory.planning, given, seen)
        planned, searches_left = self._after_setback(memory, planned, x)
        planning, action = self.controller.followed(planned, x, given.limits)
        if given.root.any() and not self._rests(planned, x):
            self._track()
            self._allow(_BACK_OFF * self._iterations)
            action = backed_off(self.controller, planned, given, action)
        expected = self._expected(given, action)
        self.work.add(is_first, self._iterations_so_far - before, time.perf_counter() - began)
        return RealTimeMemory(planning, seen, expected, searches_left), action

    def _planned(self, memory: Memory, estimate: Estimate, seen: ErrorsSeen) -> Memory:
        x, controller = estimate.mean, self.controller
        if self._rests(memory, x):
            return memory
        if memory.plan is None:
            self._restrict(estimate.limits, self._margin)
            memory = controller.updated(memory, x)
        if (plan := memory.plan) is None:
            return memory
        margins = self._margin
        if margins is None:
            margins = self._margins.along(plan, estimate, seen)
        self._restrict(estimate.limits, margins)
        is_changing = margins is not self._margin or (estimate.limits != self.system.limits).any()
        is_settled = TrackingPlanner.has_converged(plan) and not is_changing
        if is_settled and is_on_plan(self.system, memory, x):
            return controller.updated(memory, x)
        self._track()
        memory = controller.replanned(memory, x)
        if self._margin is not None or memory.plan is None:
            return memory
        plan = memory.plan
        for _ in range(_TIGHTENINGS):
            # A plan that uses up the last one's spare input needs wider margins than that did.
            if (margins := self._margins.widened(margins, plan, estimate, seen)) is None:
                break
            self._restrict(estimate.limits, margins)
            self._track()
            plan = controller.improved(x, plan, memory.step) or plan
        return memory._replace(plan=plan)

    def _after_setback(
        self, memory: RealTimeMemory, planned: Memory, x: Array
    ) -> tuple[Memory, int]:
        """With how many searches are left. A swing that falls short leaves a poor local optimum,
        and it searches again until a search ends within one step's work."""
        last, plan, searches = memory.planning.plan, planned.plan, memory.searches_left
        if last is None or plan is None:
            return planned, 0
        setback = max(_SETBACK * last.cost, _LEAST_SETBACK * self.system.scales.cost)
        if plan.cost > last.cost + setback:
            searches = _SEARCHES
        elif not searches or planned.step % _SEARCH_PERIOD:
            return planned, searches
        other = self.controller.search(x, planned.step)
        if self._planners[0].is_better(other, plan):
            planned = planned._replace(plan=other)
        was_cut_short = any(planner.is_spent for planner in self._planners)
        return planned, searches - 1 if was_cut_short else 0

    def _allow(self, iterations: int) -> None:
        for planner in self._planners:
            planner.allow(iterations)

    def _track(self) -> None:
        for planner in self._planners:
            planner.is_tracking = True

    def _restrict(self, limits: Array, margins: Array | None) -> None:
        for planner in self._planners:
            planner.restrict(limits, margins)
            planner.is_tracking = False

    def _seen(self, memory: RealTimeMemory, x: Array) -> ErrorsSeen:
        if memory.expected is None:
            return memory.seen
        system, (expected, deviation) = self.system, memory.expected
        error = system.difference(x, expected) * ~system.references
        explained = _EXPLAINED * deviation + _ROUND_OFF * system.scales.states
        error -= error.clip(-explained, explained)
        if not (error.any() or memory.seen.largest.any()):
            return memory.seen
        plan = memory.planning.plan
        reach = np.abs(system.difference(plan.states, system.target)).max(axis=0) if plan else 0.0
        sizes = np.maximum(system.scales.states, reach)
        if (np.abs(error) > SAME_BASIN * sizes).any():
            return memory.seen  # That is a blow, or the start of another run, and no model's error.
        return memory.seen.updated(error, sizes)

    def _expected(self, estimate: Estimate, action: Array) -> tuple[Array, Array] | None:
        """None past a bound or a limit, where the environment's step does not go."""
        system, (low, high) = self.system, self.system.limits.T
        reached, _, crashed = system.derived(Stepper).step(
            tuple(estimate.mean.tolist()), action.tolist()
        )
        if crashed or ((action < low) | (action > high)).any():
            return None
        return np.array(reached), system.kicks + np.linalg.norm(estimate.root, axis=0)

    def _rests(self, memory: Memory, x: Array) -> bool:
        plan, system = memory.plan, self.system
        return plan is not None and is_free(system, plan.cost) and is_at_rest(system, x)

    @property
    def _iterations_so_far(self) -> int:
        return sum(planner.iterations for planner in self._planners)


def _planners(
    system: System, horizon: int, iterations: int
) -> tuple[TrackingPlanner | None, TrackingPlanner | None]:
    """One with LQR's terminal cost, and one for the episode's end; None if it is never needed."""
    receding, end_matters = None, bool(system.Qf.any()) or not system.rests
    if horizon < system.steps or not end_matters:
        _, terminal = system.derived(local_regulator)
        receding = TrackingPlanner(system, horizon, terminal, iterations)
        end_matters = end_matters or receding.would_rather_stay()
    final = TrackingPlanner(system, horizon, system.Qf, iterations) if end_matters else None
    return receding, final
