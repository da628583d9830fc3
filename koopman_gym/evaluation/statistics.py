"""The gap, and its uncertainty over starts."""

from typing import Any

import numpy as np

from koopman_gym.values import Array, Mask

RESAMPLES = 2000

BEATEN = 1e-5  # Relative; smaller wins over the optimum are integration error.
_MAX_GROUPS = 1000


def ratio_gap(cost: Any, optimal_cost: Any) -> Array:
    """cost / optimal_cost - 1. Where the optimum is free: 0 for a free episode, else inf."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratio = np.divide(cost, optimal_cost) - 1
    return np.where(np.maximum(cost, optimal_cost) == 0, 0.0, ratio)


def beats_optimum(costs: Array, optimal_costs: Array) -> Mask:
    """The episodes that cost clearly less than their optimum."""
    return costs < optimal_costs * (1 - BEATEN)


def gap(costs: Array, optimal_costs: Array) -> float:
    """Total over total, less 1, on the starts that have an optimum."""
    solved = ~np.isnan(optimal_costs)
    if not solved.any():
        return float("nan")
    return float(ratio_gap(costs[solved].mean(), optimal_costs[solved].mean()))


def gap_interval(costs: Array, optimal_costs: Array) -> tuple[float, float]:
    """A 95 % percentile bootstrap interval, resampling starts with their optimum."""
    pairs = np.stack([costs, optimal_costs])[:, ~np.isnan(optimal_costs)]
    if pairs.shape[1] == 0:
        return float("nan"), float("nan")
    # Starts are independent, so sums of groups of them resample just as well, and far quicker.
    groups = min(pairs.shape[1], _MAX_GROUPS)
    pairs = np.add.reduceat(pairs, np.arange(groups) * pairs.shape[1] // groups, axis=1)
    picks = np.random.default_rng(0).integers(groups, size=(RESAMPLES, groups))
    return percentile_interval(
        ratio_gap(pairs[0][picks].mean(axis=1), pairs[1][picks].mean(axis=1))
    )


def percentile_interval(samples: Array) -> tuple[float, float]:
    low, high = np.quantile(samples, [0.025, 0.975], method="nearest")
    return float(low), float(high)
