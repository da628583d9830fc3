"""A value function of cubic splines, and its greedy inputs as a table.

Coarse grids first find the box that good trajectories stay in. A finer grid then covers that.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.hjb.grids.grid import Grid
from koopman_agents.hjb.grids.lookup_law import lookup_law
from koopman_agents.hjb.grids.policy_iteration import PolicyIteration, ValueTable
from koopman_agents.hjb.method import MAX_HORIZON, DesignMethod
from koopman_agents.hjb.trials import CheckedLaw, run_episodes
from koopman_agents.working_range import HEADROOM, working_limits, working_range
from koopman_gym import System
from koopman_gym.design import FeedbackLaw, Trajectory


class _Resolution(NamedTuple):
    """What a number of states can afford. Halving a spacing doubles the nodes for each state."""

    coarse: int  # Nodes along each state
    fine: int
    has_finer_table: bool  # Of inputs, which needs no iteration
    has_spare_solves: bool  # For a finer value function, or for each of the last steps


_RESOLUTIONS = {
    1: _Resolution(65, 257, has_finer_table=True, has_spare_solves=True),
    2: _Resolution(25, 61, has_finer_table=True, has_spare_solves=True),
    3: _Resolution(17, 39, has_finer_table=True, has_spare_solves=False),
    4: _Resolution(9, 15, has_finer_table=False, has_spare_solves=False),
}
_MAX_INPUTS = 6

_FIRST_MARGIN = 0.35  # Of the box's width, on each side; wide, as no trajectory is known yet.
_MARGIN = 0.12  # The same, around the trajectories of a coarse solve
_MOST_COARSE_SOLVES = 4  # Each may triple the box's width.
_GRID_TRIALS = 16  # Episodes that compare grids
_MISMATCH = 0.02  # Between episodes' costs and their values, as a share of the costs
_HEADROOMS = (HEADROOM, 3.0, 1.0)  # The search over inputs is coarse, so less room can do better.

_CAUTIOUS_WEIGHT = 1000.0  # Under noise, the usual cost of a crash invites the risk of one.
_CAUTIOUS_COST = 2.0  # A cautious law that costs this many times more has gone wrong.
_NEAR_BOUND = 3.0  # The distance from a bound to the grid, in kicks or spacings


@dataclass(frozen=True, eq=False)
class SplineLaw:
    """Its inputs were searched within `limits` (m, 2). `cost` is the total of its trials."""

    law: FeedbackLaw
    table: ValueTable
    limits: Array
    cost: float
    ignores_end: bool = True


class CubicSplines(DesignMethod):
    @staticmethod
    def applies_to(system: System) -> bool:
        return system.n in _RESOLUTIONS and system.m <= _MAX_INPUTS

    def design(self) -> CheckedLaw:
        best = self.best
        splines = (best.table.grid.count + 2) ** self.system.n
        description = f"tabulated from a value function of {splines:,} splines"
        return CheckedLaw(self.system, self.starts, best.law, description, best.ignores_end)

    @cached_property
    def best(self) -> SplineLaw:
        """Where the limits are too wide to tell how much input is needed, it tries several."""
        system = self.system
        if np.array_equal(working_limits(system), system.limits):
            return self._law_within(system.limits)
        return min((self._law_within(working_limits(system, r)) for r in _HEADROOMS), key=_cost)

    @property
    def hold(self) -> int:
        """The steps for which each input is held, so that a long horizon takes few decisions."""
        return 1 if self.system.discrete else math.ceil(self.system.steps / MAX_HORIZON)

    @property
    def _horizon(self) -> int:
        return min(self.system.steps, MAX_HORIZON)

    @property
    def _resolution(self) -> _Resolution:
        return _RESOLUTIONS[self.system.n]

    def _law_within(self, limits: Array) -> SplineLaw:
        box, coarse = self._find_box(limits)
        grid = Grid.covering(box, self._resolution.fine, self.system.target)
        if self.system.is_noisy:
            return self._law_under_noise(grid, limits, coarse)
        return self._law_on_best_grid(grid, limits, coarse)

    def _find_box(self, limits: Array) -> tuple[Array, ValueTable]:
        """The box (n, 2) that good trajectories stay in, and the last coarse solve."""
        system, working = self.system, working_range(self.system)
        corners = system.wrapped(np.array(list(itertools.product(*system.start))))
        starts = np.vstack([corners, self.starts[:_GRID_TRIALS]])
        needed = np.vstack([corners, system.target])
        swing = np.where(working.at_rest | system.angle, working.states, 0.0)
        expected = np.vstack([needed, system.target - swing, system.target + swing])
        box = _box_around(system, expected, _FIRST_MARGIN)
        for _ in range(_MOST_COARSE_SOLVES):
            grid = Grid.covering(box, self._resolution.coarse, system.target)
            table = PolicyIteration(system, self.hold, grid, limits).solve(self._horizon)
            episodes = run_episodes(system, lookup_law(system, table), starts)
            visited = np.vstack([needed, *(e.states for e in episodes if not e.diverged)])
            low, high = box.T
            visited = np.clip(visited, low - (high - low), high + (high - low))
            is_contained = ((visited >= low) & (visited <= high)).all()
            if is_contained and any(episode.diverged for episode in episodes):
                break  # What the diverged episodes would need is unknown, so the box stays wide.
            box = _box_around(system, visited, _MARGIN)
            if is_contained:
                break
        return box, table

    def _law_on_best_grid(self, first: Grid, limits: Array, table: ValueTable) -> SplineLaw:
        """It tries further grids until one predicts its own episodes' costs."""
        system, laws = self.system, []
        second = first.finer() if self._resolution.has_spare_solves else first
        for grid in dict.fromkeys([first, second, replace(second, is_limited=True)]):
            solver = PolicyIteration(system, self.hold, grid, limits)
            if grid.is_limited:  # Afresh, or it would inherit the undershoot that it is to avoid.
                table = solver.solve(self._horizon)
            else:
                table = solver.solve(self._horizon // 2, table)
            law = lookup_law(system, self._finest(solver, table))
            episodes = run_episodes(system, law, self.starts[:_GRID_TRIALS])
            laws.append(SplineLaw(law, table, limits, sum(episode.cost for episode in episodes)))
            if _predicts_costs(table, episodes):
                break
        return min(laws, key=_cost)

    def _law_under_noise(self, grid: Grid, limits: Array, coarse: ValueTable) -> SplineLaw:
        """Noise smooths the value function, so one grid is enough. But the state never settles,
        so the last steps matter."""
        system = self.system
        plans_the_end = self._resolution.has_spare_solves and self.hold == 1

        def solved(crash_weight: float) -> SplineLaw:
            solver = PolicyIteration(system, self.hold, grid, limits, crash_weight)
            table = solver.solve(self._horizon, coarse)
            last_steps = solver.last_steps(table) if plans_the_end else None
            law = lookup_law(system, self._finest(solver, table), last_steps)
            cost = sum(episode.cost for episode in run_episodes(system, law, self.starts))
            return SplineLaw(law, table, limits, cost, ignores_end=not plans_the_end)

        usual = solved(1.0)
        if not _is_near_a_bound(system, grid):
            return usual
        # A crash may be too rare to show in the trials, and yet cost most.
        cautious = solved(_CAUTIOUS_WEIGHT)
        return cautious if cautious.cost < _CAUTIOUS_COST * usual.cost else usual

    def _finest(self, solver: PolicyIteration, table: ValueTable) -> ValueTable:
        return solver.refined(table) if self._resolution.has_finer_table else table


def _cost(law: SplineLaw) -> float:
    return law.cost


def _is_near_a_bound(system: System, grid: Grid) -> bool:
    low, high = system.bounds.T
    distances = np.minimum(grid.low - low, high - grid.high)
    return bool((distances < _NEAR_BOUND * np.maximum(system.kicks, grid.spacing)).any())


def _predicts_costs(table: ValueTable, episodes: list[Trajectory]) -> bool:
    """Whether episodes cost what the value function says; if not, the grid misses some detail."""
    finished = np.array([not episode.diverged for episode in episodes])
    costs = np.array([episode.cost for episode in episodes])[finished]
    values = table.values_at(np.array([episode.states[0] for episode in episodes]))[finished]
    return bool(np.abs(costs - values).sum() <= _MISMATCH * costs.sum())


def _box_around(system: System, points: Array, margin: float) -> Array:
    low: Array = points.min(axis=0)
    high: Array = points.max(axis=0)
    width = np.where(high > low, high - low, working_range(system).states)
    box = np.column_stack([low - margin * width, high + margin * width])
    return np.clip(box, system.bounds[:, :1], system.bounds[:, 1:])
