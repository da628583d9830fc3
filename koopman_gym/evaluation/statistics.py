"""The gap, and its uncertainty over starts."""

from typing import Any

import numpy as np

from koopman_gym.values import Array, Mask

_RESAMPLES = 2000  # Leaves 50 beyond each end of a 95 % interval.
BEATEN = 1e-5  # Relative; smaller wins over the optimum are integration error.
SUCCESS_GAP = 0.1
_MAX_GROUPS = 1000  # Of starts; see `bootstrap_totals`.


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


def episode_scores(costs: Array, optimal_costs: Array, diverged: Mask) -> Array:
    """optimal cost / cost; 0 for a crash, and NaN where there is no optimum."""
    with np.errstate(divide="ignore"):
        scores = np.where(diverged, 0.0, 1 / (1 + ratio_gap(costs, optimal_costs)))
    return np.where(np.isnan(optimal_costs), np.nan, scores)


def episode_successes(costs: Array, optimal_costs: Array, diverged: Mask, within: float) -> Array:
    """1 where the gap is under `within`, and NaN where there is no optimum."""
    succeeded = (ratio_gap(costs, optimal_costs) < within) & ~diverged
    return np.where(np.isnan(optimal_costs), np.nan, succeeded)


def known_mean(values: Array) -> float:
    """Without NaN, unless all are."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else float("nan")


def gap_interval(costs: Array, optimal_costs: Array) -> tuple[float, float]:
    """A 95 % percentile bootstrap interval, resampling starts with their optimum."""
    pairs = np.stack([costs, optimal_costs])[:, ~np.isnan(optimal_costs)]
    if pairs.shape[1] == 0:
        return float("nan"), float("nan")
    one_seed = pairs[:, None, :]
    cost, optimal_cost = bootstrap_totals(one_seed, np.random.default_rng(0), _MAX_GROUPS)
    return percentile_interval(ratio_gap(cost, optimal_cost).ravel())


def bootstrap_totals(
    values: Array, rng: np.random.Generator, max_groups: int, *, unbiased: bool = False
) -> Array:
    """Resampled totals (quantities, resamples, seeds) of values (quantities, seeds, episodes).

    A resample draws episodes within each seed; all quantities share the draws.
    Episodes are independent, so sums of groups of them resample just as well, and far quicker.

    Drawing n of n gives (n - 1) / n of the true variance, however many seeds there are.
    `unbiased` draws n - 1 and scales them up, which gives all of it.
    """
    quantities, seeds, episodes = values.shape
    groups = min(episodes, max_groups)
    count = max(groups - 1, 1) if unbiased else groups
    sums = np.add.reduceat(values, np.arange(groups) * episodes // groups, axis=2)
    totals = np.empty((quantities, _RESAMPLES, seeds))
    for seed in range(seeds):
        drawn = rng.integers(groups, size=(_RESAMPLES, count))
        totals[:, :, seed] = sums[:, seed, drawn].sum(axis=2)
    return totals * (groups / count)


def percentile_interval(samples: Array) -> tuple[float, float]:
    low, high = np.quantile(samples, [0.025, 0.975], method="nearest")
    return float(low), float(high)
