"""A tabulated policy as a feedback law: linear between nodes, and beyond the grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from koopman_agents.hjb.grids.grid import Grid
from koopman_agents.hjb.grids.policy_iteration import ValueTable
from koopman_agents.trials import can_settle
from koopman_gym import System
from koopman_gym.design import FeedbackLaw, traced


def lookup_law(
    system: System, stationary: ValueTable, last_steps: Sequence[ValueTable] = ()
) -> FeedbackLaw:
    """The `last_steps`, for 1, 2, ... steps left, take over just before the horizon."""
    grid, inputs = stationary.grid, stationary.unclipped_inputs.copy()
    if can_settle(system):
        inputs[grid.nearest_node(system.target)] = system.holding_input

    def law(x: Any, step: Any, table: Sequence[Any]) -> list[Any]:
        for i in np.flatnonzero(system.angle):
            x[i] = system.target[i] + traced.wrap(x[i] - system.target[i])
        usual = _interpolated(grid, system.m, x, table, 0)
        if not last_steps:
            return usual
        row = system.steps - 1 - step
        first = inputs.size + row * last_steps[0].unclipped_inputs.size
        last = _interpolated(last_steps[0].grid, system.m, x, table, first)
        has_begun = (row >= 0) & (row < len(last_steps))
        return [traced.where(has_begun, *choices) for choices in zip(last, usual, strict=True)]

    table = np.append(inputs, [one.unclipped_inputs for one in last_steps])
    return FeedbackLaw.by_step(system, law, table)


def _interpolated(grid: Grid, m: int, x: Any, table: Sequence[Any], first: Any) -> list[Any]:
    """The m inputs at x, from the part of the table that begins at `first`."""
    n = len(grid.low)
    strides = [m * grid.count ** (n - 1 - k) for k in range(n)]
    places = (x - grid.low) * (1 / grid.spacing)
    cells = [traced.floor(traced.clip(place, 0, grid.count - 2)) for place in places]
    weights = places - cells
    corner = first + sum(stride * cell for stride, cell in zip(strides, cells, strict=True))

    def along(k: int, offset: int) -> Any:
        """Interpolate along the states from k on."""
        if k == n:
            return table[corner + offset]
        lower = along(k + 1, offset)
        return lower + weights[k] * (along(k + 1, offset + strides[k]) - lower)

    return [along(0, j) for j in range(m)]
