"""Gaps and scores over seeds, and their 95 % intervals.

Each seed has its own starts, so the spread of the seeds' gaps holds the noise of episodes as well
as that of training. To resample seeds and then episodes would count the first twice. Instead:

- If every seed gives the same controller, episodes are the only noise. They are resampled, with the
  same draws for every agent, so that differences are paired.
- Otherwise the interval is Student's t over seeds, since a bootstrap of a few is far too narrow. It
  is never narrower than the episodes alone make it. A learner's gaps are skewed, so their interval
  is of the logarithm. One failed seed would stretch that far down as well as up, so the best
  seed bounds its lower end.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from koopman_gym.evaluation.statistics import (
    SUCCESS_GAP,
    bootstrap_totals,
    episode_scores,
    episode_successes,
    known_mean,
    percentile_interval,
    ratio_gap,
)
from koopman_gym.evaluation.units import RESOLUTION
from koopman_gym.studies.jobs import Result
from koopman_gym.studies.results import EnvResults
from koopman_gym.values import Array

Interval = tuple[float, float]

_MAX_GROUPS = 200  # Of episodes; few, as every agent and seed is resampled.
_SAME_COST = 1e-6  # Relative; one controller, found from other data, differs by round-off.
_SIGNIFICANCE = 0.01  # Of the F-test for a difference between seeds


@dataclass(frozen=True, eq=False)
class Score:
    """One agent on one environment. A gap is NaN where it is missing.

    Attributes:
        gap: Over all episodes.
        seed_gaps: (seeds,) within each of the environment's seeds.
        residuals: What each seed with a gap adds to `gap`, to first order; their mean is 0.
        resampled: (resamples,) bootstrap draws of `gap`, with episodes resampled in each seed.
        resampled_seeds: (resamples, seeds) the same of `seed_gaps`.
        varies: Whether the seeds' spread must give the interval.
        planned: How many seeds the study asks for.
        seed_scores: The mean of optimal cost / cost, in each seed that has a gap.
        score_variance: What the episodes alone leave of the variance of their mean.
        success: The share of episodes with a small gap.
    """

    gap: float
    seed_gaps: Array
    residuals: Array
    resampled: Array
    resampled_seeds: Array
    varies: bool
    planned: int
    seed_scores: Array
    score_variance: float
    success: float

    @property
    def mean_score(self) -> float:
        return known_mean(self.seed_scores)

    @property
    def seeds(self) -> int:
        return len(self.residuals)

    @property
    def complete(self) -> bool:
        return self.seeds == self.planned

    @property
    def interval(self) -> Interval:
        low, high = _interval(self.gap, self.resampled, [])
        gaps = self.seed_gaps[~np.isnan(self.seed_gaps)]
        if not self.varies or not np.isfinite(gaps).all():
            return low, high
        if gaps.min() < RESOLUTION:  # By luck under noise, or at the optimum: no logarithm
            wide = _interval(self.gap, self.resampled, [_variance_of_mean(self.residuals)])
            return max(wide[0], min(low, gaps.min(), 0.0)), wide[1]
        with np.errstate(over="ignore"):
            factor = float(np.exp(_half_width([_variance_of_log_mean(gaps)])))
        least = max(self.gap / factor, _least_mean(gaps))
        return min(low, least), max(high, self.gap * factor)


Leaderboard = dict[str, Score]  # One environment's scores by agent, in the order of rank


class _VarianceTerm(NamedTuple):
    """An independent part of an estimate's variance, and the degrees of freedom behind it."""

    variance: float
    freedom: float


def score_agents(env: EnvResults, stream: int) -> Leaderboard:
    """The best agent first, and incomplete ones last."""
    with np.errstate(invalid="ignore", over="ignore"):  # Over a free optimum, a gap is infinite.
        scores = {agent: _score(env, agent, stream) for agent in env.agents}
    order = sorted(scores, key=lambda name: (not scores[name].complete, rank(scores[name].gap)))
    return {agent: scores[agent] for agent in order}


def rank(gap: float) -> float:
    """A key that sorts a missing gap last."""
    return np.inf if np.isnan(gap) else gap


def difference_interval(first: Score, second: Score) -> Interval:
    """Of the second's gap less the first's. Both have gaps on the same seeds."""
    with np.errstate(invalid="ignore"):
        varies = first.varies or second.varies
        terms = [_variance_of_mean(second.residuals - first.residuals)] if varies else []
        return _interval(second.gap - first.gap, second.resampled - first.resampled, terms)


def overall_score(scores: Sequence[Score]) -> float:
    """The mean over environments."""
    return known_mean(np.array([score.mean_score for score in scores]))


def overall_interval(scores: Sequence[Score]) -> Interval:
    """Of `overall_score`. The environments are fixed; seeds and episodes are what is drawn."""
    known, terms = [score for score in scores if score.seeds], []
    for score in known:
        variance, freedom = score.score_variance, np.inf
        if score.varies:
            of_seeds, freedom = _variance_of_mean(score.seed_scores)
            variance = np.fmax(of_seeds, variance)
        terms.append(_VarianceTerm(variance / len(known) ** 2, freedom))
    mean, half_width = overall_score(known), _half_width(terms)
    low, high = np.clip([mean - half_width, mean + half_width], 0, max(mean, 1))
    return float(low), float(high)


def run_scores(scores: Sequence[Score]) -> Array:
    """One for each environment and seed."""
    return np.hstack([score.seed_scores for score in scores])


def performance_profile(scores: Sequence[Score], thresholds: Array) -> Array:
    """The share of runs that score above each threshold. Every environment weighs the same."""
    shares = [(s.seed_scores[:, None] > thresholds).mean(axis=0) for s in scores if s.seeds]
    return np.mean(shares, axis=0) if shares else np.full(len(thresholds), np.nan)


def interquartile_mean(values: Array) -> Array:
    """Along the last axis, without NaN or the lowest and highest quarter (rounded down)."""
    ordered, count = np.sort(values, axis=-1), np.sum(~np.isnan(values), axis=-1, keepdims=True)
    place = np.arange(values.shape[-1])
    kept = (place >= count // 4) & (place < count - count // 4)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(kept, ordered, 0).sum(axis=-1) / kept.sum(axis=-1))


def median(values: Array) -> float:
    with warnings.catch_warnings(action="ignore"):  # All may be NaN.
        return float(np.nanmedian(values))


def _score(env: EnvResults, agent: str, stream: int) -> Score:
    runs, seeds = env.agents[agent], env.seeds
    episodes = len(next(iter(runs.values()))["costs"])
    missing = [np.nan] * episodes
    costs = np.array([runs[seed]["costs"] if seed in runs else missing for seed in seeds])
    optimal = np.array([env.optimal_costs(seed, episodes) for seed in seeds])
    # The cost, the optimal cost and a count, of each episode that has both: (3, seeds, episodes)
    parts = np.where(np.isnan(costs + optimal), 0, [costs, optimal, np.ones(costs.shape)])
    totals = parts.sum(axis=2)
    gap = float(_gaps(totals.sum(axis=1)))
    seed_gaps = _gaps(totals)
    cost, optimal_cost, _ = totals[:, ~np.isnan(seed_gaps)]
    residuals = len(cost) * (cost - (1 + gap) * optimal_cost) / optimal_cost.sum()
    draws = bootstrap_totals(parts, np.random.default_rng(stream), _MAX_GROUPS, unbiased=True)
    resampled = _gaps(draws.sum(axis=2))
    varies = len(residuals) > 1 and (
        _controllers_differ(list(runs.values())) or _seeds_differ(residuals, resampled, episodes)
    )
    if episodes == 1 and not varies:  # One episode says nothing of its own noise.
        draws, resampled = draws * np.nan, resampled * np.nan
    planned = len(env.planned_seeds(agent))
    diverged = np.zeros(costs.shape, dtype=bool)
    for row, seed in enumerate(seeds):
        diverged[row, runs.get(seed, {}).get("diverged", [])] = True
    each = (costs, np.where(np.isnan(costs), np.nan, optimal), diverged)
    scores = episode_scores(*each)[~np.isnan(seed_gaps)]
    known = scores[~np.isnan(scores)]
    return Score(
        gap,
        seed_gaps,
        residuals,
        resampled,
        _gaps(draws),
        varies,
        planned,
        seed_scores=np.array([known_mean(row) for row in scores]),
        score_variance=_variance_of_mean(known).variance if len(known) > 1 else np.nan,
        success=known_mean(episode_successes(*each, SUCCESS_GAP)),
    )


def _gaps(sums: Array) -> Array:
    cost, optimal_cost, episodes = sums
    return np.where(episodes > 0, ratio_gap(cost, optimal_cost), np.nan)


def _controllers_differ(runs: list[Result]) -> bool:
    """Judged by the one start that every seed's job also runs."""
    if not all("common_start_cost" in run for run in runs):  # Version 1 did not run it.
        return any("settings" in run["job"]["agent"] for run in runs)
    costs = np.array([run["common_start_cost"] for run in runs], dtype=float)
    return not np.allclose(costs, costs[0], rtol=_SAME_COST, atol=0)


def _seeds_differ(residuals: Array, resampled: Array, episodes: int) -> bool:
    """An F-test, for controllers that agree on the common start and not elsewhere."""
    if episodes == 1:
        return True
    between = _variance_of_mean(residuals)
    critical = special.fdtri(between.freedom, len(residuals) * (episodes - 1), 1 - _SIGNIFICANCE)
    return bool(between.variance > critical * np.var(resampled))


def _variance_of_mean(values: Array) -> _VarianceTerm:
    return _VarianceTerm(float(np.var(values, ddof=1)) / len(values), len(values) - 1)


def _variance_of_log_mean(values: Array) -> _VarianceTerm:
    """Cox's, for log-normal values. The second term allows for large ones that no seed has met."""
    count, spread = len(values), float(np.var(np.log(values), ddof=1))
    return _VarianceTerm(spread / count + spread**2 / (2 * (count - 1)), count - 1)


def _least_mean(values: Array) -> float:
    """A 97.5 % lower bound on the mean of any positive quantity.

    By Markov's inequality, n values all exceed k times the mean with a chance of at most k^-n.
    """
    return float(values.min() * 0.025 ** (1 / len(values)))


def _interval(estimate: float, draws: Array, terms: list[_VarianceTerm]) -> Interval:
    """The bootstrap's, widened to Student's."""
    known = draws[~np.isnan(draws)]
    if len(known) == 0:
        return np.nan, np.nan
    low, high = percentile_interval(known)
    if not 0 < (half_width := _half_width(terms)) < np.inf:
        return low, high
    return min(low, estimate - half_width), max(high, estimate + half_width)


def _half_width(terms: list[_VarianceTerm]) -> float:
    variance = sum(term.variance for term in terms)
    if not 0 < variance < np.inf:
        return variance
    # Welch and Satterthwaite's degrees of freedom for a sum of variances
    inverse_freedom = sum((term.variance / variance) ** 2 / term.freedom for term in terms)
    freedom = 1 / inverse_freedom if inverse_freedom else np.inf
    return float(special.stdtrit(freedom, 0.975) * np.sqrt(variance))
