"""A look at a plant from a few fixed starts, which guides the search from every other.

On a hard plant, the best plan from a nearby start is the best guess there is. The survey's starts
depend only on the System, so a result never depends on what else was solved.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from koopman_gym import streams
from koopman_gym.optimum.guesses import Guesses, along, firmly
from koopman_gym.optimum.optimiser import TrajectoryOptimiser
from koopman_gym.optimum.plan import Guess, Plan
from koopman_gym.optimum.search import Search
from koopman_gym.values import Array

_STARTS = 5
_NEIGHBOURS = 3
_SYMMETRIC = 1e-6  # Of the fastest motion: more than round-off leaves
_OWN_GUESSES = 5  # Where neighbours' plans have always been the best, these few test them again.


class Survey:
    def __init__(self, optimiser: TrajectoryOptimiser) -> None:
        self._system = system = optimiser.system
        self.guesses = Guesses(system, optimiser.horizon)
        starts = system.sample_starts(streams.generator("optimum survey"), _STARTS)
        searches = [Search(optimiser, x).run(self.guesses.in_order(x)) for x in starts]
        is_easy = all(search.unanimous for search in searches)
        self._plans = [] if is_easy else [s.basins[0].plan for s in searches if s.basins]
        self._neighbours_suffice = len(self._plans) == _STARTS and self._cross_check(searches)

    def search(self, search: Search, first: Sequence[Guess] = ()) -> Search:
        """Carry out a search, with `first` before the usual guesses."""
        nearest = self._by_distance(search.start, self._plans)
        guesses = itertools.chain(first, self.guesses.in_order(search.start))
        if not self._neighbours_suffice:
            # The best swing-up may be one that few guesses lead to, and that a far start has.
            paths = firmly(nearest + self._mirror_images(nearest))
            for path in paths:
                search.attempt(path)
            search.extra += len(paths[_NEIGHBOURS:])
            return search.run(guesses)

        # They may all set off one way round, and the other way suit this start better.
        images = self._mirror_images(nearest[:_NEIGHBOURS])
        borrowed = [search.attempt(path) for path in nearest[:_NEIGHBOURS] + images]
        search.extra += len(images)
        if self._covers(search.start):
            for guess in itertools.islice(guesses, _OWN_GUESSES):
                search.attempt(guess)
            if search.confirmations > 1 and any(map(search.is_best, borrowed)):
                return search.vary_the_best()
        return search.run(guesses)

    def _mirror_images(self, guesses: list[Guess]) -> list[Guess]:
        """Through the target, of the paths along which the equations are symmetric about it."""
        system, images = self._system, []
        twice = 2 * system.f(system.target, system.holding_input)
        for guess in guesses:
            states, inputs = (
                2 * system.target - guess.states,
                2 * system.holding_input - guess.inputs,
            )
            rates = system.f(guess.states[:-1], guess.inputs)
            unlike = np.abs(system.f(states[:-1], inputs) + rates - twice)
            if (unlike <= _SYMMETRIC * np.abs(rates).max(axis=0, initial=0)).all():
                images.append(along(states, inputs))
        return images

    def _cross_check(self, searches: list[Search]) -> bool:
        """Whether each start's best optimum follows from every one of its neighbours' plans."""
        for _ in range(2):  # The first pass spreads the best plans among the starts.
            agreed = True
            for index, search in enumerate(searches):
                others = self._plans[:index] + self._plans[index + 1 :]
                nearest = self._by_distance(search.start, others)[:_NEIGHBOURS]
                borrowed = [search.attempt(guess) for guess in nearest]
                agreed &= sum(map(search.is_best, borrowed)) >= 2
                self._plans[index] = search.basins[0].plan
        return agreed

    def _by_distance(self, start: Array, plans: list[Plan]) -> list[Guess]:
        def distance(plan: Plan) -> float:
            apart = self._system.difference(plan.states[0], start)
            return float(np.linalg.norm(apart / self._system.scales.states))

        return [along(plan.states, plan.inputs) for plan in sorted(plans, key=distance)]

    def _covers(self, start: Array) -> bool:
        low, high = self._system.start.T
        start = self._system.wrapped(start, (low + high) / 2)
        return bool(((low <= start) & (start <= high)).all())
