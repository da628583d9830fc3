"""A law, with what simulated episodes show of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from koopman_agents.arrays import Array
from koopman_gym import System, design
from koopman_gym.design import FeedbackLaw, Trajectory

MAX_HORIZON = 600  # Steps. No method looks further ahead.
SAME_COST = 1.002  # A smaller ratio of two costs is no difference.

_UNSETTLED = 0.05  # An episode's last state cost, as a share of its largest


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

    @property
    def costs(self) -> Array:
        return np.array([episode.cost for episode in self.episodes])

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


def can_settle(system: System) -> bool:
    """Whether a good law brings the plant to its target, where it then stays at no cost."""
    return system.rests and not system.is_noisy
