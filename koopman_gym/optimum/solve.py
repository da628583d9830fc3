"""The optimal cost of an episode with no kicks: exact where that holds, numerical elsewhere."""

import contextlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from koopman_gym.optimum.exact.riccati import ExactOptimum, exact_costs
from koopman_gym.optimum.numerical import numerical_optima, solve_afresh
from koopman_gym.optimum.search.solution import NumericalSolution
from koopman_gym.progress import progress_bar
from koopman_gym.simulation.policy import ByStep
from koopman_gym.simulation.trajectory import Trajectory, simulate
from koopman_gym.systems.informed import informed_states, informed_system
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask


@dataclass(frozen=True, eq=False)
class Optimum:
    """Arrays have an entry a start, and `solutions` one for each that is numerical.

    A cost is NaN where no optimum was found, or none was asked for.

    Attributes:
        informed: If this optimum knows more than an agent can, why no other is used.
        drawn: The parameters of each start's episode, (starts, q), if any are drawn.
    """

    costs: Array
    exact: Mask
    solutions: Mapping[int, NumericalSolution] = field(default_factory=dict)
    informed: str | None = None
    drawn: Array | None = None
    is_causal: ClassVar[bool] = False  # If it is, an agent may beat it in an episode by luck.

    @classmethod
    def unknown(cls, count: int) -> "Optimum":
        return cls(np.full(count, np.nan), np.zeros(count, dtype=bool))

    @property
    def kind(self) -> str:
        if self.informed:
            return "informed"
        return "exact" if self.exact.all() else "numerical"

    @property
    def unsolved(self) -> int:
        return int(np.isnan(self.costs).sum())

    @property
    def doubtful(self) -> int:
        return sum(solution.doubt is not None for solution in self.solutions.values())

    @property
    def failure(self) -> str | None:
        """Why the first start with no optimum has none."""
        failures = {index: one.failure for index, one in self.solutions.items() if one.failure}
        return failures[min(failures)] if failures else None

    def doubts(self) -> list[str]:
        """What makes these numbers less than they seem."""
        count, notes = len(self.costs), []
        if self.failure:
            notes.append(
                f"{self.unsolved} of {count} starts have no optimum, and are left out of the mean "
                f"costs and the gap (not of the divergences). {self.failure}"
            )
        for doubt, starts in Counter(one.doubt for one in self.solutions.values()).items():
            if doubt:
                notes.append(
                    f"The optimum {doubt} from {starts} of {count} starts, so a lower cost may "
                    "exist there."
                )
        return notes

    def notes(self) -> list[str]:
        """The doubts, and what shapes the optimum."""
        count, notes = len(self.costs), [*self.informed_notes(), *self.doubts()]
        if 0 < self.exact.sum() < count:
            notes.append(
                f"A limit or a bound binds from {count - self.exact.sum()} of {count} starts; "
                "their optimum is numerical."
            )
        shaping = Counter(name for one in self.solutions.values() for name in one.shaped_by)
        for name, starts in sorted(shaping.items()):
            notes.append(f"From {starts} of {count} starts the optimum is shaped by {name}.")
        return notes

    def informed_notes(self) -> list[str]:
        if not self.informed:
            return []
        known = "true state" if self.drawn is None else "true state and parameters"
        return [
            f"The optimum is informed: it knows each episode's {known}. The gap includes the price "
            "of not knowing, so no agent may be able to reach 0. The best policy with the readings "
            f"is not known here, as {self.informed}."
        ]

    def with_solutions(self, found: Mapping[int, NumericalSolution]) -> "Optimum":
        """This optimum, with those of the solutions that are better."""
        known = np.nan_to_num(self.costs, nan=np.inf)
        better = {i: one for i, one in found.items() if one.cost < known[i]}
        costs = self.costs.copy()
        costs[list(better)] = [one.cost for one in better.values()]
        return replace(self, costs=costs, solutions={**self.solutions, **better})

    def trajectory(self, system: System, starts: Array, index: int) -> Trajectory | None:
        """The optimal episode from one of the starts, if there is one."""
        starts = starts if self.drawn is None else informed_states(starts, self.drawn)
        episode = self._informed_trajectory(informed_system(system), starts, index)
        return episode and replace(episode, states=episode.states[:, : system.n])

    def _informed_trajectory(self, system: System, starts: Array, index: int) -> Trajectory | None:
        if self.exact[index]:
            inputs = system.derived(ExactOptimum).inputs
            policy = ByStep(lambda step, x: inputs(step, np.array(x)).tolist())
            return simulate(system, starts[index], policy)
        if np.isnan(self.costs[index]):
            return None
        if (kept := self.solutions[index].trajectory) is not None:
            return kept
        (solution,) = solve_afresh(system, starts[index : index + 1])
        return solution.trajectory if solution.cost <= self.costs[index] * (1 + 1e-6) else None


def solve_optimum(system: System, starts: Array, progress: bool | None = None) -> Optimum:
    costs, exact = exact_costs(system, starts)
    remaining, solutions = np.flatnonzero(~exact), {}
    if len(remaining):
        with (
            progress_bar("optimum", len(remaining), progress) as advance,
            contextlib.closing(numerical_optima(system, starts[remaining])) as optima,
        ):
            for position, solution in optima:
                index = int(remaining[position])
                costs[index], solutions[index] = solution.cost, solution
                advance(1)
    return Optimum(costs, exact, dict(sorted(solutions.items())))


def solve_from_episode(system: System, episode: Trajectory) -> NumericalSolution:
    """The optimum near an agent's episode. It is never stored, so no later result depends on it."""
    from koopman_gym.optimum.search.solver import Solver  # numba and CasADi are slow to import.

    return Solver(system).from_episode(episode)
