"""A value function of cubic splines, and its greedy inputs as a table.

Coarse grids first find the box that good trajectories stay in. A finer grid then covers that.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.hjb.grids.grid import Grid
from koopman_agents.hjb.grids.lookup_law import lookup_law
from koopman_agents.hjb.grids.policy_iteration import PolicyIteration, ValueTable, steps_held
from koopman_agents.trials import MAX_HORIZON, CheckedLaw
from koopman_agents.working_range import HEADROOM, working_limits, working_range
from koopman_gym import System, design

# What a number of states can afford. Halving a spacing doubles the nodes for each state.
_COARSE_NODES = {1: 65, 2: 25, 3: 17, 4: 9}  # Along each state
_FINE_NODES = {1: 257, 2: 61, 3: 39, 4: 15}
_FINER_INPUTS_UP_TO = 3  # States. A finer table of inputs needs no iteration.
_SPARE_SOLVES_UP_TO = 2  # For a finer value function, or for each of the last steps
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
class SplineLaw(CheckedLaw):
    """Its inputs were searched within `limits` (m, 2)."""

    table: ValueTable
    limits: Array


def fits_splines(system: System) -> bool:
    return system.n in _FINE_NODES and system.m <= _MAX_INPUTS


def spline_law(system: System, starts: Array) -> SplineLaw:
    """Where the limits are too wide to tell how much input is needed, it tries several."""
    choices = [working_limits(system, headroom) for headroom in _HEADROOMS]
    if np.array_equal(choices[0], system.limits):
        choices = [system.limits]
    laws = (_Splines(system, starts, limits).law() for limits in choices)
    return replace(min(laws, key=_cost), starts=starts)


@dataclass(frozen=True, eq=False)
class _Splines:
    system: System
    starts: Array
    limits: Array

    def law(self) -> SplineLaw:
        box, coarse = self._find_box()
        grid = Grid.covering(box, _FINE_NODES[self.system.n], self.system.target)
        if self.system.is_noisy:
            return self._law_under_noise(grid, coarse)
        return self._law_on_best_grid(grid, coarse)

    @property
    def _horizon(self) -> int:
        return min(self.system.steps, MAX_HORIZON)

    def _find_box(self) -> tuple[Array, ValueTable]:
        """The box (n, 2) that good trajectories stay in, and the last coarse solve."""
        system, working = self.system, working_range(self.system)
        corners = system.wrapped(np.array(list(itertools.product(*system.start))))
        starts = np.vstack([corners, self.starts[:_GRID_TRIALS]])
        needed = np.vstack([corners, system.target])
        swing = np.where(working.at_rest | system.angle, working.states, 0.0)
        expected = np.vstack([needed, system.target - swing, system.target + swing])
        box = _box_around(system, expected, _FIRST_MARGIN)
        for _ in range(_MOST_COARSE_SOLVES):
            grid = Grid.covering(box, _COARSE_NODES[system.n], system.target)
            table = PolicyIteration(system, grid, self.limits).solve(self._horizon)
            law = lookup_law(system, table)
            episodes = [design.simulate(system, start, law) for start in starts]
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

    def _law_on_best_grid(self, first: Grid, table: ValueTable) -> SplineLaw:
        """It tries further grids until one predicts its own episodes' costs."""
        system, laws = self.system, []
        second = first.finer() if system.n <= _SPARE_SOLVES_UP_TO else first
        for grid in dict.fromkeys([first, second, replace(second, is_limited=True)]):
            solver = PolicyIteration(system, grid, self.limits)
            if grid.is_limited:  # Afresh, or it would inherit the undershoot that it is to avoid.
                table = solver.solve(self._horizon)
            else:
                table = solver.solve(self._horizon // 2, table)
            laws.append(self._tabulated(solver, table, [], self.starts[:_GRID_TRIALS]))
            if _predicts_costs(laws[-1]):
                break
        return min(laws, key=_cost)

    def _law_under_noise(self, grid: Grid, coarse: ValueTable) -> SplineLaw:
        """Noise smooths the value function, so one grid is enough. But the state never settles,
        so the last steps matter."""
        system = self.system
        plans_the_end = system.n <= _SPARE_SOLVES_UP_TO and steps_held(system) == 1

        def solved(crash_weight: float) -> SplineLaw:
            solver = PolicyIteration(system, grid, self.limits, crash_weight)
            table = solver.solve(self._horizon, coarse)
            last_steps = solver.last_steps(table) if plans_the_end else []
            return self._tabulated(solver, table, last_steps, self.starts)

        usual = solved(1.0)
        if not _is_near_a_bound(system, grid):
            return usual
        # A crash may be too rare to show in the trials, and yet cost most.
        cautious = solved(_CAUTIOUS_WEIGHT)
        return cautious if cautious.cost < _CAUTIOUS_COST * usual.cost else usual

    def _tabulated(
        self, solver: PolicyIteration, table: ValueTable, last: list[ValueTable], starts: Array
    ) -> SplineLaw:
        system = self.system
        finest = solver.refined(table) if system.n <= _FINER_INPUTS_UP_TO else table
        law, splines = lookup_law(system, finest, last), (table.grid.count + 2) ** system.n
        description = f"tabulated from a value function of {splines:,} splines"
        return SplineLaw(system, starts, law, description, not last, table, self.limits)


def _cost(law: SplineLaw) -> float:
    return law.cost


def _is_near_a_bound(system: System, grid: Grid) -> bool:
    low, high = system.bounds.T
    distances = np.minimum(grid.low - low, high - grid.high)
    return bool((distances < _NEAR_BOUND * np.maximum(system.kicks, grid.spacing)).any())


def _predicts_costs(law: SplineLaw) -> bool:
    """Whether episodes cost what the value function says; if not, the grid misses some detail."""
    finished = np.array([not episode.diverged for episode in law.episodes])
    values = law.table.values_at(np.array([episode.states[0] for episode in law.episodes]))
    costs = law.costs[finished]
    return bool(np.abs(costs - values[finished]).sum() <= _MISMATCH * costs.sum())


def _box_around(system: System, points: Array, margin: float) -> Array:
    low: Array = points.min(axis=0)
    high: Array = points.max(axis=0)
    width = np.where(high > low, high - low, working_range(system).states)
    box = np.column_stack([low - margin * width, high + margin * width])
    return np.clip(box, system.bounds[:, :1], system.bounds[:, 1:])
