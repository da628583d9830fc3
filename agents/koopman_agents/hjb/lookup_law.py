"""A tabulated policy as a feedback law: linear between nodes, and beyond the grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from koopman_agents.hjb.bellman import Solution
from koopman_gym import System
from koopman_gym.design import FeedbackLaw, traced


def lookup_law(system: System, solution: Solution) -> FeedbackLaw:
    grid, inputs = solution.grid, solution.unclipped_inputs.copy()
    target = np.rint((system.target - grid.low) / grid.spacing).astype(int)
    if system.rests and not system.is_noisy:
        inputs[np.ravel_multi_index(target, grid.shape)] = system.holding_input
    strides = [system.m * grid.count ** (system.n - 1 - k) for k in range(system.n)]

    def law(x: Any, table: Sequence[Any]) -> list[Any]:
        for i in np.flatnonzero(system.angle):
            x[i] = system.target[i] + traced.wrap(x[i] - system.target[i])
        places = (x - grid.low) * (1 / grid.spacing)
        cells = [traced.floor(traced.clip(place, 0, grid.count - 2)) for place in places]
        weights = places - cells
        corner = sum(stride * cell for stride, cell in zip(strides, cells, strict=True))

        def blend(k: int, offset: int) -> Any:
            """Interpolate along the states from k on."""
            if k == system.n:
                return table[corner + offset]
            lower = blend(k + 1, offset)
            return lower + weights[k] * (blend(k + 1, offset + strides[k]) - lower)

        return [blend(0, j) for j in range(system.m)]

    return FeedbackLaw.traced(system, law, inputs)
