"""The chosen law's mean and worst gap, over enough starts to show failures that few of them have.

An episode is cheap and its optimum is not. So the optimum is solved for the suspects, which cost
far more than episodes that began close by, and for a sample that stands for the rest.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from koopman_agents.arrays import Array
from koopman_agents.trials import CheckedLaw
from koopman_gym import System, design

_NEIGHBOURS = 10
_MOST_SUSPECTS = 40
_MOST_SAMPLED, _SAMPLED_A_TRIAL = 200, 5  # A plant that is slow to plan for has fewer trials.


@dataclass(frozen=True)
class Gaps:
    """Of the episodes that did not diverge. Both are NaN if no optimum was found."""

    mean: float
    worst: float


def audited_gaps(law: CheckedLaw) -> Gaps:
    system, (starts, costs, diverged) = law.system, law.many
    sample = np.flatnonzero(~diverged[: min(_MOST_SAMPLED, _SAMPLED_A_TRIAL * len(law.starts))])
    finished = np.flatnonzero(~diverged)
    count = min(len(law.starts), _MOST_SUSPECTS)
    suspects = finished[_suspects(system, starts[finished], costs[finished], count)]
    solved = np.union1d(sample, suspects)
    optima = np.full(len(starts), np.nan)
    optima[solved] = costs[solved] / (1 + design.gaps(system, starts[solved], costs[solved]))
    is_known, is_suspect = optima > 0, np.isin(np.arange(len(starts)), suspects)
    if not is_known.any():
        return Gaps(math.nan, math.nan)
    usual = is_known & ~is_suspect if (is_known & ~is_suspect).any() else is_known
    optimal_share = optima[usual].sum() / costs[usual].sum()
    estimates = np.where(is_known, optima, optimal_share * costs)
    worst = float((costs / optima)[is_known].max()) - 1
    return Gaps(float(costs[finished].sum() / estimates[finished].sum()) - 1, worst)


def _suspects(system: System, starts: Array, costs: Array, count: int) -> list[int]:
    tree = KDTree(starts / system.scales.states)
    _, neighbours = tree.query(tree.data, [*range(1, min(_NEIGHBOURS, len(starts)) + 1)])
    nearby = np.median(costs[neighbours], axis=1)
    with np.errstate(all="ignore"):
        ranks = [np.argsort(-np.nan_to_num(score)) for score in (costs / nearby, costs - nearby)]
    return [*dict.fromkeys(np.column_stack(ranks).ravel().tolist())][:count]
