"""A tabulated policy as a feedback law: linear between nodes, and beyond the grid."""

import numpy as np

from koopman_agents.hjb.bellman import Solution
from koopman_gym.simulation.law import ConstantTable, FeedbackLaw
from koopman_gym.systems.system import System


def lookup_law(system: System, solution: Solution) -> FeedbackLaw:
    grid, constants, wishes = solution.grid, ConstantTable(), solution.wishes.copy()
    n, m = system.n, system.m
    target = np.rint((system.target - grid.low) / grid.spacing).astype(int)
    wishes[np.ravel_multi_index(target, grid.shape)] = system.holding_input
    body = []
    for k, (low, spacing) in enumerate(zip(grid.low.tolist(), grid.spacing.tolist(), strict=True)):
        body += [
            f"s{k} = (x{k} - {constants.add(low)})*{constants.add(1 / spacing)}",
            f"c{k} = 0 if s{k} < 1.0 else int(s{k}) if s{k} < {grid.count - 2} else "
            f"{grid.count - 2}",
            f"w{k} = s{k} - c{k}",
        ]
    strides = [m * grid.count ** (n - 1 - k) for k in range(n)]
    body.append(
        f"at = {len(constants.values)} + {' + '.join(f'{s}*c{k}' for k, s in enumerate(strides))}"
    )

    def blend(k: int, offset: int) -> str:
        if k == n:
            return f"p[at + {offset}]"
        return f"((1.0 - w{k})*{blend(k + 1, offset)} + w{k}*{blend(k + 1, offset + strides[k])})"

    body += [f"u{j} = {blend(0, j)}" for j in range(m)]
    return FeedbackLaw(
        n, m, tuple(constants.loads()), tuple(body), np.append(constants.values, wishes)
    )
