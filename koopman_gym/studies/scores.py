"""Gaps over seeds, with stratified bootstrap intervals.

A resample draws seeds within each environment, and episodes within each drawn seed. Every agent on
an environment gets the same draws, so differences between agents are paired.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from koopman_gym.evaluation.statistics import bootstrap_totals, percentile_interval, ratio_gap
from koopman_gym.studies.results import EnvResults
from koopman_gym.values import Array

_MAX_GROUPS = 200  # Of episodes; few, as every agent and seed is resampled.


@dataclass(frozen=True, eq=False)
class Score:
    """`gap` is over all episodes and `seed_gaps` (seeds,) within each seed. NaN if it is missing.
    `resampled` (resamples,) and `resampled_seeds` (resamples, seeds) are their bootstrap draws."""

    gap: float
    seed_gaps: Array
    resampled: Array
    resampled_seeds: Array


def score_agents(env: EnvResults, stream: int) -> dict[str, Score]:
    """The best agent first."""
    seeds = sorted({seed for runs in env.agents.values() for seed in runs})
    if not seeds:
        return {}
    episodes = next(
        len(result["costs"]) for runs in env.agents.values() for result in runs.values()
    )
    optimal = np.array([env.optimal_costs(seed, episodes) for seed in seeds])
    scores = {}
    for agent, runs in env.agents.items():
        costs = np.array(
            [runs[seed]["costs"] if seed in runs else [np.nan] * episodes for seed in seeds]
        )
        known = ~np.isnan(costs + optimal)
        parts = np.where(known, [costs, optimal, np.ones(costs.shape)], 0)
        draws = bootstrap_totals(parts, np.random.default_rng(stream), _MAX_GROUPS)
        whole = float(_gaps(parts.sum(axis=(1, 2))))
        scores[agent] = Score(
            whole, _gaps(parts.sum(axis=2)), _gaps(draws.sum(axis=2)), _gaps(draws)
        )
    return dict(sorted(scores.items(), key=lambda item: np.nan_to_num(item[1].gap, nan=np.inf)))


def interval(draws: Array) -> tuple[float, float]:
    known = draws[~np.isnan(draws)]
    return percentile_interval(known) if len(known) else (np.nan, np.nan)


def interquartile_mean(values: Array) -> Array:
    """Along the last axis, without NaN or the lowest and highest quarter (rounded down)."""
    ordered, count = np.sort(values, axis=-1), np.sum(~np.isnan(values), axis=-1, keepdims=True)
    rank = np.arange(values.shape[-1])
    kept = (rank >= count // 4) & (rank < count - count // 4)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(kept, ordered, 0).sum(axis=-1) / kept.sum(axis=-1))


def median(values: Array) -> float:
    with warnings.catch_warnings(action="ignore"):  # All may be NaN.
        return float(np.nanmedian(values))


def overall(scores: Sequence[Score]) -> tuple[float, tuple[float, float]]:
    """The interquartile mean of the gaps of all environments and seeds, and its interval."""
    draws = interquartile_mean(np.hstack([score.resampled_seeds for score in scores]))
    gaps = np.hstack([score.seed_gaps for score in scores])
    return float(interquartile_mean(gaps)), interval(draws)


def _gaps(sums: Array) -> Array:
    cost, optimal_cost, episodes = sums
    return np.where(episodes > 0, ratio_gap(cost, optimal_cost), np.nan)
