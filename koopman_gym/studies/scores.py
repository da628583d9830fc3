"""Gaps over seeds, and their 95 % intervals.

Each seed has its own starts, so the spread of the seeds' gaps holds the noise of episodes as well
as that of training. To resample seeds and then episodes would count the first twice. Instead:

- If every seed gives the same controller, episodes are the only noise. They are resampled, with the
  same draws for every agent, so that differences are paired.
- Otherwise the interval is Student's t over seeds, since a bootstrap of a few is far too narrow. It
  is never narrower than the episodes alone make it.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from koopman_gym.evaluation.statistics import bootstrap_totals, percentile_interval, ratio_gap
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
    """

    gap: float
    seed_gaps: Array
    residuals: Array
    resampled: Array
    resampled_seeds: Array
    varies: bool
    planned: int

    @property
    def seeds(self) -> int:
        return len(self.residuals)

    @property
    def complete(self) -> bool:
        return self.seeds == self.planned

    @property
    def interval(self) -> Interval:
        terms = [_variance_of_mean(self.residuals)] if self.varies else []
        return _gap_interval(self.gap, self.resampled, terms, self.seed_gaps)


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


def overall_gap(scores: Sequence[Score]) -> float:
    """The interquartile mean of the gaps of all environments and seeds."""
    return float(interquartile_mean(np.hstack([score.seed_gaps for score in scores])))


def overall_interval(scores: Sequence[Score]) -> Interval:
    gaps = np.hstack([score.seed_gaps for score in scores])
    draws = interquartile_mean(np.hstack([score.resampled_seeds for score in scores]))
    with np.errstate(invalid="ignore", over="ignore"):
        terms = _overall_variance(scores, gaps) if any(s.varies for s in scores) else []
    return _gap_interval(overall_gap(scores), draws, terms, gaps)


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
    return Score(gap, seed_gaps, residuals, resampled, _gaps(draws), varies, planned)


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


def _overall_variance(scores: Sequence[Score], gaps: Array) -> list[_VarianceTerm]:
    """Yuen's variance of a trimmed mean, from gaps clipped to those kept, for each environment
    whose seeds vary; and the bootstrap's for all the others together."""
    ordered = np.sort(gaps[~np.isnan(gaps)])
    count = len(ordered)
    kept = ordered[count // 4 : count - count // 4]
    scale = (count - 1) / (count * len(kept) * (len(kept) - 1))
    terms = []
    columns = []
    for score in scores:
        if score.varies:
            clipped = np.clip(score.seed_gaps[~np.isnan(score.seed_gaps)], kept[0], kept[-1])
            variance = scale * score.seeds * float(np.var(clipped, ddof=1))
            terms.append(_VarianceTerm(variance, min(score.seeds, len(kept)) - 1))
            columns.append(np.broadcast_to(score.seed_gaps, score.resampled_seeds.shape))
        else:
            columns.append(score.resampled_seeds)
    return [*terms, _VarianceTerm(float(np.var(interquartile_mean(np.hstack(columns)))), np.inf)]


def _gap_interval(
    gap: float, draws: Array, terms: list[_VarianceTerm], seed_gaps: Array
) -> Interval:
    """Student's interval is symmetric, but is not taken to beat the optimum where no seed does."""
    low, high = _interval(gap, draws, terms)
    seen = np.concatenate([[0.0], seed_gaps, _interval(gap, draws, [])])
    return float(np.maximum(low, np.nanmin(seen))), high


def _interval(estimate: float, draws: Array, terms: list[_VarianceTerm]) -> Interval:
    known = draws[~np.isnan(draws)]
    if len(known) == 0:
        return np.nan, np.nan
    low, high = percentile_interval(known)
    variance = sum(term.variance for term in terms)
    if not 0 < variance < np.inf:
        return low, high
    # Welch and Satterthwaite's degrees of freedom for a sum of variances
    inverse_freedom = sum((term.variance / variance) ** 2 / term.freedom for term in terms)
    if inverse_freedom == 0:
        return low, high
    half_width = float(special.stdtrit(1 / inverse_freedom, 0.975) * np.sqrt(variance))
    return min(low, estimate - half_width), max(high, estimate + half_width)
