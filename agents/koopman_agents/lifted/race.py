"""Controllers race on the plant for a counted number of steps, by successive halving."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.experiments import Experiments
from koopman_gym import Agent

_SHORTEST_TRIAL, _LONGEST_TRIAL = 30, 60  # Steps
_FEWEST_TRIALS = 16  # In a race. With a small budget they are shorter.


@dataclass(eq=False)
class Record:
    """Of one controller. `failures` counts its crashes and runaways."""

    failures: int = 0
    costs: list[float] = field(default_factory=list)

    @property
    def rank(self) -> tuple[int, int, float]:
        return -len(self.costs), self.failures, sum(self.costs)


@dataclass(frozen=True, eq=False)
class Race:
    """An episode that leaves the `box` (n, 2) is a runaway.

    Only the final has no excitation, and its trials are twice as long.
    """

    experiments: Experiments
    box: Array
    is_final: bool

    def run(self, agents: list[Agent], steps: int) -> list[Record]:
        """Takes exactly so many steps. All that are still in run from the same starts."""
        trials, episode = self.experiments, agents[0].system.steps
        length = int(np.clip(episode // 4, _SHORTEST_TRIAL, _LONGEST_TRIAL)) * (1 + self.is_final)
        length = max(min(length, episode, steps // max(_FEWEST_TRIALS, len(agents))), 1)
        exploration = 0.0 if self.is_final else 1.0
        records, end = {agent: Record() for agent in agents}, trials.steps + steps
        for halvings in range(max(len(agents) - 1, 1).bit_length(), 0, -1):
            affordable = (end - trials.steps) // (length * len(agents))
            for _ in range(min(max(affordable // halvings, 1), affordable)):
                seed = trials.far_seed()
                for agent in agents:
                    data = trials.follow(agent, length, length, self.box, exploration, seed)
                    records[agent].failures += self._failures(data)
                    records[agent].costs.append(_whole_cost(data.costs, episode - length))
            agents = sorted(agents, key=lambda agent: records[agent].rank)[: (len(agents) + 1) // 2]
        if trials.steps < end:
            data = trials.follow(agents[0], end - trials.steps, length, self.box, exploration)
            records[agents[0]].failures += self._failures(data)
        return list(records.values())

    def _failures(self, data: Any) -> int:
        runaways = sum((x[-1] != x[-1].clip(*self.box.T)).any() for x in data.states)
        return int(data.crashes + runaways)


def _whole_cost(episodes: list[Array], steps_left: int) -> float:
    """With a tail that falls as the trial's end does. Else a stall on the way would pass."""
    costs = np.concatenate([np.zeros(0), *episodes])
    if not (half := len(costs) // 2):
        return float(costs.sum())
    last, before = costs[-half:].sum(), costs[-2 * half : -half].sum()
    ratio = last / before if 0 <= last < before else 1.0
    return float(costs.sum() + last * np.sum(ratio ** np.arange(1, steps_left // half + 1)))
