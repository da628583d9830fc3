"""One agent's score, with what its reader must know."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from koopman_gym.errors import counted
from koopman_gym.evaluation import statistics, units
from koopman_gym.optimum.solve import Optimum
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.values import Array, Mask, positive_number


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """One agent's score. Arrays have an entry an episode.

    Attributes:
        costs: The plant's true cost, with the crash cost where `diverged`.
        saturation: The share of all steps in which an input was at its limit.
        details: What the agent reports about itself, such as its law.
        endings: How many episodes diverged, by cause.
        beats_optimum: In how many episodes the agent did better than the optimum first found.
        doubts: Why the score may not be the one meant, such as a wrapper that could not be undone.
        parameters: Each drawn parameter's values, by name.
    """

    agent: str
    starts: Array
    costs: Array
    diverged: Mask
    saturation: float
    design_seconds: float
    action_seconds: float
    trajectories: tuple[Trajectory, ...]
    details: Mapping[str, Any]
    _optimum: Optimum = field(repr=False)
    endings: Mapping[str, int] = field(default_factory=dict)
    beats_optimum: int = 0
    doubts: tuple[str, ...] = ()
    parameters: Mapping[str, Array] = field(default_factory=dict)

    @property
    def optimal_costs(self) -> Array:
        """NaN where no optimum was found, or none was asked for."""
        return self._optimum.costs

    @property
    def optimum_kind(self) -> str:
        """`informed` if it is; else `exact` if every start's optimum is, or else `numerical`."""
        return self._optimum.kind

    @property
    def informed(self) -> bool:
        """Whether the optimum knows the true state and parameters, which the agent did not. The
        gap then includes the price of not knowing, and no agent may be able to reach 0."""
        return bool(self._optimum.informed)

    @property
    def mean_cost(self) -> float:
        """Over the same starts as the gap: those with an optimum, if any has one."""
        solved = ~np.isnan(self.optimal_costs)
        return float(self.costs[solved].mean() if solved.any() else self.costs.mean())

    @property
    def gap(self) -> float:
        """Total cost / total optimal cost - 1."""
        return statistics.gap(self.costs, self.optimal_costs)

    @property
    def gaps(self) -> Array:
        """Each episode's cost / optimal cost - 1; NaN where there is no optimum."""
        return statistics.ratio_gap(self.costs, self.optimal_costs)

    @property
    def score(self) -> float:
        """The mean of optimal cost / cost: 1 is optimal, and a crash counts as 0.

        Under noise an episode may beat the optimum by luck, so it can be a little over 1.
        """
        scores = statistics.episode_scores(self.costs, self.optimal_costs, self.diverged)
        return statistics.known_mean(scores)

    def success(self, within: float = statistics.SUCCESS_GAP) -> float:
        """The share of episodes whose gap is under `within`; 0.1 is 10 %. A crash never is."""
        episodes = (self.costs, self.optimal_costs, self.diverged)
        limit = positive_number(within, "within")
        return statistics.known_mean(statistics.episode_successes(*episodes, limit))

    @cached_property
    def gap_interval(self) -> tuple[float, float]:
        """A 95 % bootstrap interval of the gap, over starts."""
        return statistics.gap_interval(self.costs, self.optimal_costs)

    @property
    def notes(self) -> list[str]:
        """Doubts about the optimum, the bounds that shape it, and why episodes ended early."""
        return [*self._optimum.notes(), *self.own_notes()]

    def own_notes(self) -> list[str]:
        notes = [
            f"{self.agent}: {counted(count, 'episode')} ended {cause}."
            for cause, count in self.endings.items()
        ]
        return notes + self.caveats()

    def caveats(self) -> list[str]:
        """The notes on this agent that call for a warning."""
        caveats = [f"{self.agent}: {doubt}" for doubt in self.doubts]
        if self.beats_optimum:
            caveats.append(self.beaten_note())
        return caveats

    def beaten_note(self) -> str:
        return (
            f"{self.agent} beat the optimum that was first found in {self.beats_optimum} of "
            f"{len(self.costs)} episodes. It was solved again from there, and the gaps are to the "
            "better one."
        )

    def __repr__(self) -> str:
        score = (
            f"Evaluation of {self.agent}: mean cost {self.mean_cost:.6g}, "
            f"gap {units.gap(self.gap)} to the {self.optimum_kind} optimum, "
            f"score {units.score(self.score)}, "
            f"{self.diverged.sum()} of {len(self.costs)} diverged"
        )
        return "<" + "\n ".join([score, *self.notes]) + ">"
