"""A tabulated policy as a feedback law: linear between nodes, and beyond the grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from koopman_agents.hjb.bellman import Endgame, Solution
from koopman_agents.hjb.grid import Grid
from koopman_gym import System
from koopman_gym.design import FeedbackLaw, traced


def lookup_law(system: System, solution: Solution, endgame: Endgame | None = None) -> FeedbackLaw:
    """The `endgame`, if there is one, takes over for the last steps before the horizon."""
    grid, inputs = solution.grid, solution.unclipped_inputs.copy()
    target = np.rint((system.target - grid.low) / grid.spacing).astype(int)
    if system.rests and not system.is_noisy:
        inputs[np.ravel_multi_index(target, grid.shape)] = system.holding_input

    def law(x: Any, step: Any, table: Sequence[Any]) -> list[Any]:
        for i in np.flatnonzero(system.angle):
            x[i] = system.target[i] + traced.wrap(x[i] - system.target[i])
        usual = _interpolated(grid, system.m, x, table, 0)
        if endgame is None:
            return usual
        row, tables = system.steps - 1 - step, endgame.unclipped_inputs
        last = _interpolated(endgame.grid, system.m, x, table, inputs.size + row * tables[0].size)
        has_begun = (row >= 0) & (row < len(tables))
        return [traced.where(has_begun, *choices) for choices in zip(last, usual, strict=True)]

    table = inputs if endgame is None else np.append(inputs, endgame.unclipped_inputs)
    return FeedbackLaw.by_step(system, law, table)


def _interpolated(grid: Grid, m: int, x: Any, table: Sequence[Any], first: Any) -> list[Any]:
    """The m inputs at x, from the part of the table that begins at `first`."""
    n = len(grid.low)
    strides = [m * grid.count ** (n - 1 - k) for k in range(n)]
    places = (x - grid.low) * (1 / grid.spacing)
    cells = [traced.floor(traced.clip(place, 0, grid.count - 2)) for place in places]
    weights = places - cells
    corner = first + sum(stride * cell for stride, cell in zip(strides, cells, strict=True))

    def blend(k: int, offset: int) -> Any:
        """Interpolate along the states from k on."""
        if k == n:
            return table[corner + offset]
        lower = blend(k + 1, offset)
        return lower + weights[k] * (blend(k + 1, offset + strides[k]) - lower)

    return [blend(0, j) for j in range(m)]
