"""The trajectory optimiser for a controller that plans as it goes."""

from dataclasses import replace
from typing import Any

from koopman_gym.optimum.ddp.optimiser import TrajectoryOptimiser
from koopman_gym.optimum.ddp.plan import Plan
from koopman_gym.optimum.ddp.regulator import finite_horizon_regulator
from koopman_gym.optimum.search.multistart import FINE, Search
from koopman_gym.optimum.search.rest_points import rest_points
from koopman_gym.optimum.search.survey import Survey
from koopman_gym.systems.system import System
from koopman_gym.values import Array, whole_number

_MARGIN = 1e-5  # From the bounds: ten times what a step of the environment may be off by


class Planner:
    """Plans `horizon` steps within the limits and bounds, with the terminal cost e' `terminal` e.

    With `steps_left`, a plan has only that many steps until the terminal cost.
    A plan is None where no feasible one was found. Each thread needs its own Planner.
    """

    def __init__(
        self, system: System, horizon: int, terminal: Array | None = None, iterations: int = 200
    ) -> None:
        self._arguments = (system, horizon, terminal, iterations)
        self._horizon = horizon
        regulator = finite_horizon_regulator(system, horizon, terminal)
        self._optimiser = TrajectoryOptimiser(system, regulator)
        self._survey = Survey(self._optimiser)
        self._accuracy = replace(FINE, margin=_MARGIN, iterations=iterations)

    def search(self, start: Array, steps_left: int | None = None) -> Plan | None:
        """The best plan that many unlike guesses lead to."""
        self._shorten(steps_left)
        return self._best_of(self._survey.search(Search(self._optimiser, start)))

    def improve(self, start: Array, earlier: Plan, steps_left: int | None = None) -> Plan | None:
        """The best plan near an earlier one."""
        self._shorten(steps_left)
        return Search(self._optimiser, start).polish(earlier, self._accuracy)

    def would_rather_stay(self) -> bool:
        """Whether a whole episode at another equilibrium is cheaper than the plan from there."""
        system = self._optimiser.system
        plans = ((point, self.search(point.state)) for point in system.derived(rest_points))
        return any(plan and system.steps * point.cost < plan.cost for point, plan in plans)

    @property
    def iterations(self) -> int:
        """All the optimiser's work so far."""
        return self._optimiser.iterations

    def _best_of(self, search: Search) -> Plan | None:
        plans = (search.polish(plan, self._accuracy) for plan in search.contenders)
        best = min(filter(None, plans), key=lambda plan: plan.cost, default=None)
        return best and search.retimed(best, self._accuracy)

    def _shorten(self, steps_left: int | None) -> None:
        steps = self._horizon if steps_left is None else steps_left
        self._optimiser.shorten(whole_number(steps, "steps_left", most=self._horizon))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments
