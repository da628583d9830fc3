"""A law, with what simulated episodes show of it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from koopman_agents.arrays import Array, Mask
from koopman_gym import System, design
from koopman_gym.design import FeedbackLaw, Trajectory

MAX_HORIZON = 600  # Steps. No method looks further ahead.
SAME_COST = 1.002  # A smaller ratio of two costs is no difference.

_UNSETTLED = 0.05  # An episode's last state cost, as a share of its largest
_MANY = 2000  # Starts. They show nearly every failure that one start in 500 has.
_MANY_WORK = 2e7  # Fewer must do if their steps, times the states, would be more than this.


class Episodes(NamedTuple):
    starts: Array
    costs: Array
    diverged: Mask


@dataclass(frozen=True, eq=False)
class CheckedLaw:
    """Its trial episodes begin at `starts` (k, n). `ignores_end` says that it takes no account of
    the horizon, and so none of Qf."""

    system: System
    starts: Array
    law: FeedbackLaw
    description: str
    ignores_end: bool

    @cached_property
    def episodes(self) -> list[Trajectory]:
        return [design.simulate(self.system, start, self.law) for start in self.starts]

    @cached_property
    def many(self) -> Episodes:
        """From the trials' starts, and then from many more."""
        system = self.system
        count = affordable_episodes(system, _MANY)
        more = system.sample_starts(design.random_stream("rare failures"), count)
        starts = np.vstack([self.starts, more[len(self.starts) :]])
        return Episodes(starts, *design.simulate_all(system, starts, self.law))

    @property
    def failures(self) -> str | None:
        """In words, if there are any."""
        diverged, parts = self.many.diverged, []
        if diverged.any():
            parts.append(f"{diverged.sum():,} of {len(diverged):,} trial episodes diverged")
        if self.unsettled:
            of_what = "" if parts else " trial episodes"
            parts.append(
                f"{self.unsettled} of {len(self.starts)}{of_what} ended far from the target"
            )
        return ", and ".join(parts) or None

    @property
    def costs(self) -> Array:
        return np.array([self.system._total(episode.costs) for episode in self.episodes])

    @property
    def cost(self) -> float:
        return float(self.costs.mean())

    @cached_property
    def gap(self) -> float | None:
        """NaN if no optimum is found. None under noise, where this law may be the reference."""
        return None if self.system.is_noisy else design.gap(self.system, self.starts, self.costs)

    @property
    def diverged(self) -> int:
        return sum(episode.diverged for episode in self.episodes)

    @property
    def saturates(self) -> bool:
        low, high = self.system.limits.T
        inputs = np.vstack([episode.inputs for episode in self.episodes])
        return bool(((inputs <= low) | (inputs >= high)).any())

    @property
    def unsettled(self) -> int:
        """The episodes that should have ended at the target, and ended far from it."""
        finished = [episode for episode in self.episodes if not episode.diverged]
        if not finished or not can_settle(self.system):
            return 0
        costs = np.array([self.system.state_costs(episode.states) for episode in finished])
        peaks = costs.max(axis=1)
        return int(np.sum(costs[:, -1] > _UNSETTLED * np.maximum(peaks, peaks.mean())))


def affordable_episodes(system: System, wanted: int) -> int:
    return min(wanted, math.ceil(_MANY_WORK / (system.steps * system.n)))


def can_settle(system: System) -> bool:
    """Whether a good law brings the plant to its target, where it then stays at no cost."""
    return system.rests and not system.is_noisy
