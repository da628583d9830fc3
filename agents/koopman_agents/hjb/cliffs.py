"""Value iteration on a very fine grid, for two states and a value function with cliffs.

Cubic splines ripple at a cliff, such as the edge between a swing-up and one with a swing more.
Linear interpolation does not, but it blurs the cliff a little at each use. So an input at a limit
may also be held for several steps, which uses it less often along a swing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.hjb.bellman import CAP, Solution, out_of_bounds
from koopman_agents.hjb.grid import Grid
from koopman_gym import System, design

_NODES = 641  # Along each state
_LEVELS = 5  # Of the input
_LONG_HOLDS = (3, 8)
_MOST_SWEEPS = 600
_SETTLED = 1e-5  # The relative change of the starts' values at which iteration stops
_REGULATED = 1e-3  # LQR acts where its cost-to-go is under this share of the starts' mean value.


@dataclass(frozen=True, eq=False)
class _Move:
    """One input, held for a while, from every node. `koopman` takes values to those after it."""

    level: float
    costs: Array
    koopman: Any
    crashes: Any


def suits_a_fine_grid(system: System) -> bool:
    return (system.n, system.m) == (2, 1) and system.rests and not system.is_noisy


def solve_finely(system: System, coarse: Solution, limits: Array, hold: int) -> Solution:
    """Over the `coarse` solution's box, with inputs within `limits`, in steps of `hold`."""
    box = np.column_stack([coarse.grid.low, coarse.grid.high])
    grid = Grid.covering(box, _NODES, system.target)
    (low, high), moves = limits[0], list[_Move]()
    for level in np.linspace(low, high, _LEVELS).tolist():
        moves += _moves(system, grid, level, hold, _LONG_HOLDS if level in (low, high) else ())
    starts, crash_charge = grid.among_starts(system), CAP * coarse.values.max()
    values = np.zeros(len(grid.nodes))

    def q_values(move: _Move) -> Array:
        result: Array = move.costs + move.koopman @ values
        result[move.crashes] = crash_charge
        return result

    for _ in range(min(system.steps // hold, _MOST_SWEEPS)):
        before, values = values, np.minimum.reduce([q_values(move) for move in moves])
        if np.abs(values - before)[starts].mean() < _SETTLED * values[starts].mean():
            break
    best = np.argmin([q_values(move) for move in moves], axis=0)
    inputs = np.array([[move.level] for move in moves])[best]
    _regulate_near_target(system, grid, inputs, _REGULATED * values[starts].mean())
    return Solution(grid, values, inputs)


def _moves(
    system: System, grid: Grid, level: float, hold: int, long_holds: tuple[int, ...]
) -> list[_Move]:
    step, holds, moves = design.batched_step(system, hold), (1, *long_holds), []
    x, u = grid.nodes, np.full((len(grid.nodes), 1), level)
    total, crashed = np.zeros(len(x)), np.zeros(len(x), dtype=bool)
    for count in range(1, max(holds) + 1):
        x, costs = step(x, u)
        crashed |= out_of_bounds(system, x)
        x[crashed], total = system.target, total + costs
        if count in holds:
            points, factors = grid.pulled_in(x, system.target)
            koopman = grid.linear_dictionary(points, factors)
            moves.append(_Move(level, total, koopman, np.flatnonzero(crashed)))
    return moves


def _regulate_near_target(system: System, grid: Grid, inputs: Array, reach: float) -> None:
    """A few levels of input would chatter there."""
    gain, cost_to_go = design.local_regulator(system)
    errors = system.difference(grid.nodes, system.target)
    is_near = np.sum(errors @ cost_to_go * errors, axis=1) < reach
    is_near |= (np.abs(errors) < 1.5 * grid.spacing).all(axis=1)
    inputs[is_near] = system.holding_input - errors[is_near] @ gain.T
