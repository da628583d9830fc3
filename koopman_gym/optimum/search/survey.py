"""The best plans from a few fixed starts, and the order in which a search gets its guesses.

On a hard plant, the best plan from another start is the best guess there is. The survey's starts
depend only on the System, so a result never depends on what else was solved.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from koopman_gym import streams
from koopman_gym.optimum.ddp.optimiser import TrajectoryOptimiser
from koopman_gym.optimum.ddp.plan import Guess
from koopman_gym.optimum.search.guesses import PATH_PENALTY, Guesses, fewest_screened
from koopman_gym.optimum.search.multistart import Search
from koopman_gym.values import Array

_STARTS = 5
_SYMMETRIC = 1e-6  # Of the fastest motion: more than round-off leaves
_HIGHEST_PENALTY = 6 * PATH_PENALTY  # Slower, but narrow optima less often slide into broad ones.

Path = tuple[Array, Array]  # States and inputs


class Survey:
    def __init__(self, optimiser: TrajectoryOptimiser) -> None:
        self._system = system = optimiser.system
        self.guesses = Guesses(system)
        self._paths: list[Path] = []
        searches = []
        for start in system.sample_starts(streams.generator("optimum survey"), _STARTS):
            searches.append(self.search(Search(optimiser, start)))
            self._paths = self._best_paths(searches)
        for search in searches:  # The earlier ones have not seen the later ones' plans.
            if not search.unanimous:
                search.attempt(self._borrowed(search))
        self._paths = self._best_paths(searches)

    def search(self, search: Search, first: Sequence[Guess] = ()) -> Search:
        """Carry out a search, with `first` before the usual guesses."""
        start, horizon = search.start, search.optimiser.horizon
        screened, borrowed = self.guesses.screened(horizon), self._borrowed(search)
        search.attempt(first)
        search.attempt(itertools.islice(borrowed, 1))
        search.attempt(self.guesses.direct(start, horizon))
        search.attempt(itertools.islice(screened, fewest_screened(horizon)))
        search.attempt(self.guesses.to_rest_points(start, horizon, search.best_cost))
        if not search.unanimous:
            search.attempt(borrowed)
        return search.run(screened)

    def _borrowed(self, search: Search) -> Iterator[Guess]:
        """The nearest first. Each has its own penalty: paths that are alike would fail alike."""
        system, horizon = self._system, search.optimiser.horizon

        def distance(path: Path) -> float:
            apart = system.difference(path[0][0], search.start)
            return float(np.linalg.norm(apart / system.scales.states))

        for rank, (states, inputs) in enumerate(sorted(self._paths, key=distance)):
            penalty = PATH_PENALTY + (_HIGHEST_PENALTY - PATH_PENALTY) * rank / len(self._paths)
            yield Guess.path(states[: horizon + 1], inputs[:horizon], penalty)

    def _best_paths(self, searches: list[Search]) -> list[Path]:
        """With their mirror images through the target, where those obey the equations too."""
        system, paths = self._system, []
        twice = 2 * system.f(system.target, system.holding_input)
        for plan in (search.basins[0].plan for search in searches if search.basins):
            paths.append((plan.states, plan.inputs))
            states, inputs = 2 * system.target - plan.states, 2 * system.holding_input - plan.inputs
            rates = system.f(plan.states[:-1], plan.inputs)
            unlike = np.abs(system.f(states[:-1], inputs) + rates - twice)
            if (unlike <= _SYMMETRIC * np.abs(rates).max(axis=0, initial=0)).all():
                paths.append((states, inputs))
        return paths
