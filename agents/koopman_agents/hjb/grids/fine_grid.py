"""Value iteration on a very fine grid, for two states and a value function with jumps.

Cubic splines oscillate at a jump, such as the one between a swing-up and one with a swing more.
Linear interpolation does not, but it blurs the jump a little at each use. So an input at a limit
may also be held for several steps, which interpolates less often along a swing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.hjb.grids.grid import Grid
from koopman_agents.hjb.grids.lookup_law import lookup_law
from koopman_agents.hjb.grids.policy_iteration import CAP, ValueTable, out_of_bounds, steps_held
from koopman_agents.hjb.grids.splines import SplineLaw
from koopman_agents.trials import MAX_HORIZON, CheckedLaw, can_settle
from koopman_gym import System, design

_NODES = 641  # Along each state
_LEVELS = 5  # Of the input
_HOLDS_AT_LIMITS = (1, 3, 8)
_TOLERANCE = 1e-5  # The relative change of the starts' values at which iteration stops
_LQR_REGION = 1e-3  # LQR acts where its cost-to-go is under this share of the starts' mean value.


@dataclass(frozen=True, eq=False)
class _HeldInput:
    """One input, held for a while, from every node. `koopman` takes values to those after it."""

    level: float
    costs: Array
    koopman: Any
    crashes: Any


def fits_fine_grid(system: System) -> bool:
    return system.n == 2 and system.m == 1 and can_settle(system)


def fine_grid_law(system: System, starts: Array, cubic: SplineLaw) -> CheckedLaw:
    """It covers the box and the inputs that the cubic splines settled on."""
    table = _value_iteration(system, cubic.table, cubic.limits)
    description = f"tabulated from a value function of {len(table.values):,} linear splines"
    return CheckedLaw(system, starts, lookup_law(system, table), description, ignores_end=True)


def _value_iteration(system: System, coarse: ValueTable, limits: Array) -> ValueTable:
    box, hold = np.column_stack([coarse.grid.low, coarse.grid.high]), steps_held(system)
    grid = Grid.covering(box, _NODES, system.target)
    (low, high), actions = limits[0], list[_HeldInput]()
    for level in np.linspace(low, high, _LEVELS).tolist():
        repeats = _HOLDS_AT_LIMITS if level in (low, high) else (1,)
        actions += _held_inputs(system, grid, level, hold, repeats)
    starts, crash_cost = grid.among_starts(system), CAP * coarse.values.max()
    values = np.zeros(len(grid.nodes))

    def q_values(action: _HeldInput) -> Array:
        result: Array = action.costs + action.koopman @ values
        result[action.crashes] = crash_cost
        return result

    for _ in range(min(system.steps // hold, MAX_HORIZON)):
        previous, values = values, np.minimum.reduce([q_values(action) for action in actions])
        if np.abs(values - previous)[starts].mean() < _TOLERANCE * values[starts].mean():
            break
    best = np.argmin([q_values(action) for action in actions], axis=0)
    inputs = np.array([[action.level] for action in actions])[best]
    _use_lqr_near_target(system, grid, inputs, _LQR_REGION * values[starts].mean())
    return ValueTable(grid, values, inputs)


def _held_inputs(
    system: System, grid: Grid, level: float, hold: int, repeats: tuple[int, ...]
) -> list[_HeldInput]:
    """This input for each of the `repeats` times `hold` steps."""
    step, actions = design.batched_step(system, hold), []
    x, u = grid.nodes, np.full((len(grid.nodes), 1), level)
    total, crashed = np.zeros(len(x)), np.zeros(len(x), dtype=bool)
    for count in range(1, max(repeats) + 1):
        x, costs = step(x, u)
        crashed |= out_of_bounds(system, x)
        x[crashed], total = system.target, total + costs
        if count in repeats:
            points, factors = grid.pulled_in(x, system.target)
            koopman = grid.linear_basis(points, factors)
            actions.append(_HeldInput(level, total, koopman, np.flatnonzero(crashed)))
    return actions


def _use_lqr_near_target(system: System, grid: Grid, inputs: Array, up_to: float) -> None:
    """Where LQR's cost-to-go is below `up_to`. A few levels of input would chatter there."""
    gain, cost_to_go = design.local_regulator(system)
    errors = system.difference(grid.nodes, system.target)
    is_near = np.sum(errors @ cost_to_go * errors, axis=1) < up_to
    is_near |= (np.abs(errors) < 1.5 * grid.spacing).all(axis=1)  # The target's neighbours
    inputs[is_near] = system.holding_input - errors[is_near] @ gain.T
