"""A Planner for a plant that keeps leaving its plan. Its bounds are soft, and its work counted."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from koopman_gym.optimum.ddp.plan import Plan
from koopman_gym.optimum.planner import Planner
from koopman_gym.optimum.search.multistart import CONVERGED, FINE, ROUGH, Search
from koopman_gym.values import Array

_LOOSE = replace(
    FINE, step_tolerance=1e-5, cost_tolerance=1e-6, negligible_tail=1e-5, iterations=10
)
_MOST_ITERATIONS = 60  # Of one solve, over all its levels of the penalties
_MOST_PENALTY = 1e4  # Times the plan's cost. A stiffer one is slow to leave a bound, or to find it.
_SLIGHT = 0.1  # Of a margin
_JUMP = 1.1  # Times the last plan's cost


class TrackingPlanner(Planner):
    """Where no plan is feasible it gives one that crosses the bounds least, marked as infeasible.

    While it `is_tracking`, `improve` makes a few iterations, and its plan may not have converged.
    """

    is_tracking = False
    _margins: Array | None = None

    def allow(self, iterations: int) -> None:
        """From now on. Once those are spent, it finds no plans."""
        self._optimiser.last_iteration = self.iterations + iterations

    @property
    def is_spent(self) -> bool:
        return self._optimiser.must_stop

    def restrict(self, limits: Array, margins: Array | None) -> None:
        self._margins = margins
        self._optimiser.restrict(limits, margins)

    def is_better(self, other: Plan | None, plan: Plan | None) -> bool:
        """Whether the other is feasible and cheaper, and not by going further into the margins."""
        if other is None or not other.feasible:
            return False
        if plan is None or not plan.feasible:
            return True
        allowed = max(self._intrusion(plan), _SLIGHT)
        return other.cost < plan.cost and self._intrusion(other) <= allowed

    def _intrusion(self, plan: Plan) -> float:
        """The largest share of a margin that it takes."""
        if self._margins is None:
            return 0.0
        states, (low, high) = plan.states[1:], self._optimiser.system.bounds.T
        margins = self._margins[np.arange(1, len(states) + 1).clip(max=len(self._margins) - 1)]
        clearance = np.minimum(states - low, high - states)
        return float((1 - clearance[margins > 0] / margins[margins > 0]).max(initial=0))

    @staticmethod
    def has_converged(plan: Plan) -> bool:
        return plan.feasible and plan.remaining < CONVERGED

    def improve(self, start: Array, earlier: Plan, steps_left: int | None = None) -> Plan | None:
        if not self.is_tracking and (plan := super().improve(start, earlier, steps_left)):
            return plan
        self._shorten(steps_left)
        return self._tracked(start, earlier)

    def _best_of(self, search: Search) -> Plan | None:
        if self.is_tracking and search.basins:
            return search.basins[0].plan  # The next steps refine it.
        if best := super()._best_of(search):
            return best
        return search.nearest and self._tracked(search.start, search.nearest)

    def _tracked(self, start: Array, earlier: Plan) -> Plan | None:
        accuracy = replace(_LOOSE, margin=self._accuracy.margin)
        penalty = min(earlier.penalty, _MOST_PENALTY * earlier.cost) or earlier.penalty
        guess, optimiser = replace(earlier, rigidity=0.0, penalty=penalty), self._optimiser
        with self._briefly():
            plan = optimiser.solve(start, guess, accuracy)
        if plan is not None and plan.cost < _JUMP * earlier.cost:
            return plan
        # It has slipped out of its plan's basin. Multiple shooting holds it in, and LQR may too.
        rough = replace(accuracy, cost_tolerance=ROUGH.cost_tolerance, iterations=ROUGH.iterations)
        with self._briefly():
            held = Search(optimiser, start).with_defects(guess, rough)
        best = held if self.is_better(held, plan) else plan
        with self._briefly():
            regulated = self._survey.guesses.regulator()
            fresh = optimiser.solve(
                start, regulated, rough, best.cost if best and best.feasible else math.inf
            )
        return fresh if self.is_better(fresh, best) else best

    @contextmanager
    def _briefly(self) -> Iterator[None]:
        last = self._optimiser.last_iteration
        self._optimiser.last_iteration = min(last, self.iterations + _MOST_ITERATIONS)
        try:
            yield
        finally:
            self._optimiser.last_iteration = last
