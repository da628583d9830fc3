"""A Planner for a plant that keeps leaving its plan. Its bounds are soft, and its work counted."""

from dataclasses import replace

from koopman_gym.optimum.ddp.plan import Accuracy, Plan
from koopman_gym.optimum.planner import Planner
from koopman_gym.optimum.search.multistart import CONVERGED, Search
from koopman_gym.values import Array

_ITERATIONS = 10  # Of one solve while tracking
_MOST_ITERATIONS = 60  # If it has not yet met the bounds
_MOST_PENALTY = 1e4  # Times the plan's cost. A stiffer one is slow to leave a bound, or to find it.
_JUMP = 1.1  # Times the last cost. An unstable plant may have slipped out of its plan's basin.
_LOOSE = {"step_tolerance": 1e-5, "cost_tolerance": 1e-6, "negligible_tail": 1e-5}


class TrackingPlanner(Planner):
    """Where no plan is feasible it gives one that crosses the bounds least, marked as infeasible.

    While it `is_tracking`, `improve` makes a few iterations, and its plan may not have converged.
    """

    is_tracking = False

    def allow(self, iterations: int) -> None:
        """From now on. Once those are spent, it finds no plans."""
        self._optimiser.last_iteration = self.iterations + iterations

    @property
    def is_spent(self) -> bool:
        return self._optimiser.must_stop

    def restrict(self, limits: Array, margins: Array | None) -> None:
        self._optimiser.restrict(limits, margins)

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
        accuracy: Accuracy = replace(self._accuracy, **_LOOSE, iterations=_ITERATIONS)  # type: ignore[arg-type]
        penalty = min(earlier.penalty, _MOST_PENALTY * earlier.cost) or earlier.penalty
        optimiser, last = self._optimiser, self._optimiser.last_iteration
        optimiser.last_iteration = min(last, self.iterations + _MOST_ITERATIONS)
        try:
            plan = optimiser.solve(start, replace(earlier, rigidity=0.0, penalty=penalty), accuracy)
            if plan is not None and plan.cost < _JUMP * earlier.cost:
                return plan
            optimiser.last_iteration = min(last, self.iterations + _MOST_ITERATIONS)
            held = Search(optimiser, start).with_defects(replace(earlier, rigidity=0.0), accuracy)
        finally:
            optimiser.last_iteration = last
        is_better = (
            held and held.feasible and not (plan and plan.feasible and plan.cost < held.cost)
        )
        return held if is_better else plan
