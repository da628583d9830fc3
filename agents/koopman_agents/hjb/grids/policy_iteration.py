"""Bellman's equation on a basis psi of splines, by modified policy iteration.

With V = c . psi and a policy fixed, the Koopman operator K of the closed loop takes psi(x) to
psi(next x), a sparse matrix at the grid's nodes, and V = cost + K V is linear in c. A few sweeps of
that equation alternate with making the policy greedy. Starting from V = 0, as value iteration does,
needs no stabilising policy and finds the best way round, not only the nearest.

Under noise, K takes psi to its mean after the kick. The total cost is then infinite, so the values
count from the lowest (relative value iteration).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.hjb.grids.expectation import Expectation, expected_crash_costs
from koopman_agents.hjb.grids.grid import Grid
from koopman_agents.trials import MAX_HORIZON
from koopman_gym import System, design

_SWEEPS = 8  # For each greedy step, which costs far more. A map's policy changes too fast for it.
_SEARCH_EVERY = 8  # Greedy steps of a flow; between searches, Newton steps follow the minimum.
_FLOW_LEVELS = 3  # Inputs that a search tries. Over a short step the Q-value is nearly quadratic.
_MAP_LEVELS = 9  # A map's may have several minima.
_TOLERANCE = 1e-4  # The relative change of the starts' values at which iteration stops
CAP = 6.0  # Values stop at this many times the starts' highest, or the splines would oscillate.
_PROBE = 0.02  # The step of the finite differences, as a share of the width between the limits
_OVERSHOOT = 0.5  # Unclipped inputs pass a limit by this share, so interpolation sees no kink.
_MOST_LAST_STEPS = 300
_STATIONARY = 0.02  # Values this close to the stationary ones, relatively, need no table a step.


@dataclass(frozen=True, eq=False)
class ValueTable:
    """At each node: the value, and the greedy input before it is clipped to the limits."""

    grid: Grid
    values: Array
    unclipped_inputs: Array

    def values_at(self, points: Array) -> Array:
        """By cubic splines. A point outside the grid counts as the nearest one inside."""
        grid = self.grid
        return grid.evaluate(grid.coefficients(self.values), np.clip(points, grid.low, grid.high))


def steps_held(system: System) -> int:
    """For how many steps each input is held, so that a long horizon takes few decisions."""
    return 1 if system.discrete else math.ceil(system.steps / MAX_HORIZON)


def out_of_bounds(system: System, states: Array) -> Any:
    """For each row; NaN counts as outside."""
    return ~((states >= system.bounds[:, 0]) & (states <= system.bounds[:, 1])).all(axis=1)


class PolicyIteration:
    """It searches the inputs within `limits` (m, 2).

    Values stop at `crash_weight` times the usual cap, and a crash costs as much.
    """

    def __init__(
        self, system: System, grid: Grid, limits: Array, crash_weight: float = 1.0
    ) -> None:
        hold = steps_held(system)
        self._system, self._grid, self._hold = system, grid, hold
        self._step = design.batched_step(system, hold)
        self._duration = 1.0 if system.discrete else hold * system.dt
        self._limits, self._crash_weight = limits, crash_weight
        self._after_kick = Expectation(system, grid, hold)
        self._starts = grid.among_starts(system)
        self._target = grid.nearest_node(system.target)
        self._cap = np.inf

    def solve(self, steps: int, earlier: ValueTable | None = None) -> ValueTable:
        """Look up to `steps` steps further ahead than `earlier` did."""
        grid, system = self._grid, self._system
        if earlier is None:
            values = np.zeros(len(grid.nodes))
            unclipped = np.tile(system.holding_input, (len(grid.nodes), 1))
        else:
            values, unclipped = self._resampled(earlier, grid.nodes)
        sweeps = 1 if system.discrete else _SWEEPS
        for count in range(max(steps // sweeps, 2)):
            cap = self._crash_weight * CAP * self._high_among_starts(values)
            self._cap = cap if cap > 0 else np.inf
            search = system.discrete or count % _SEARCH_EVERY == 1
            unclipped = self._greedy(grid.nodes, values, unclipped, search)
            points, factors, costs = self._advance(grid.nodes, np.clip(unclipped, *self._limits.T))
            koopman, previous = grid.cubic_basis(points), values
            ceiling = max(self._cap, CAP * self._high_among_starts(costs))
            for _ in range(sweeps):
                ahead = np.maximum(koopman @ self._coefficients_ahead(values).ravel(), 0)
                values = np.minimum(costs + factors * ahead, ceiling)
                if system.is_noisy:
                    values -= values.min()
                elif system.rests:
                    values[self._target] = 0
            change = np.abs(values - previous)[self._starts].mean()
            if change < _TOLERANCE * values[self._starts].mean():
                break
        return ValueTable(grid, values, self._greedy(grid.nodes, values, unclipped, search=True))

    def last_steps(self, stationary: ValueTable) -> list[ValueTable]:
        """With 1, 2, ... steps left, by backward induction, until the horizon no longer matters."""
        grid, system, tables = self._grid, self._system, []
        values = system.terminal_costs(grid.nodes)
        unclipped = np.tile(system.holding_input, (len(grid.nodes), 1))
        for count in range(min(system.steps, _MOST_LAST_STEPS)):
            search = system.discrete or count % _SEARCH_EVERY == 0
            unclipped = self._greedy(grid.nodes, values, unclipped, search)
            values = self._q_values(grid.nodes, unclipped, self._coefficients_ahead(values))
            ceiling = max(self._cap, values[self._starts].max())
            values = np.minimum(values - values.min(), ceiling)
            tables.append(ValueTable(grid, values, unclipped))
            apart = np.abs(values - stationary.values)[self._starts].mean()
            if apart < _STATIONARY * values[self._starts].mean():
                break
        return tables

    def refined(self, table: ValueTable) -> ValueTable:
        """The greedy policy on a finer grid, whose linear interpolation loses less."""
        finer = table.grid.finer()
        values, unclipped = self._resampled(table, finer.nodes)
        for search in (True, False):
            unclipped = self._greedy(finer.nodes, table.values, unclipped, search)
        return ValueTable(finer, values, unclipped)

    def _coefficients_ahead(self, values: Array) -> Array:
        return self._grid.coefficients(self._after_kick(values))

    def _high_among_starts(self, values: Array) -> float:
        """Not the highest, which may be that of a start that must crash."""
        return float(np.quantile(values[self._starts], 0.9))

    def _resampled(self, table: ValueTable, points: Array) -> tuple[Array, Array]:
        nearest = table.grid.nearest_node(points)
        return np.maximum(table.values_at(points), 0), table.unclipped_inputs[nearest]

    def _advance(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """The next state pulled into the grid, the factor on its value, and the step's cost."""
        system, grid = self._system, self._grid
        reached, costs = self._step(x, u)
        crashed = out_of_bounds(system, reached)
        crash_cost = self._cap if np.isfinite(self._cap) else CAP * np.nanmedian(costs)
        costs += np.minimum(expected_crash_costs(system, reached, self._hold), crash_cost)
        reached[crashed], costs[crashed] = system.target, crash_cost
        points, factors = grid.pulled_in(reached, system.target)
        return points, system._discount**self._hold * factors, costs

    def _q_values(self, x: Array, unclipped: Array, coefficients: Array) -> Array:
        points, factors, costs = self._advance(x, np.clip(unclipped, *self._limits.T))
        return costs + factors * np.maximum(self._grid.evaluate(coefficients, points), 0)

    def _greedy(self, x: Array, values: Array, unclipped: Array, search: bool) -> Array:
        """A Newton step on each input in turn; with `search`, from the best of several levels."""
        system, coefficients = self._system, self._coefficients_ahead(values)
        unclipped = unclipped.copy()
        levels = _MAP_LEVELS if system.discrete else _FLOW_LEVELS

        def q_value(j: int, level: Array | float) -> Array:
            u = unclipped.copy()
            u[:, j] = level
            return self._q_values(x, u, coefficients)

        for j, (low, high) in enumerate(self._limits):
            probe, level = _PROBE * (high - low), np.clip(unclipped[:, j], low, high)
            if search:
                others = np.linspace(low, high, levels)
                best = np.argmin([q_value(j, choice) for choice in (level, *others)], axis=0)
                level = np.where(best > 0, others[best - 1], level)
            level = np.clip(level, low + probe, high - probe)
            below, here, above = (q_value(j, level + side * probe) for side in (-1, 0, 1))
            from_input_cost = 2 * self._duration * system.R[j, j] * probe**2
            curvature = np.maximum(above - 2 * here + below, from_input_cost)
            newton = level - probe * (above - below) / (2 * curvature)
            spare = _OVERSHOOT * (high - low)
            unclipped[:, j] = np.clip(newton, low - spare, high + spare)
        return unclipped
