"""Copies of a wrapper, each around another environment and with random numbers of its own."""

import random
from collections.abc import Iterator
from enum import Enum, auto
from typing import Any

import numpy as np

from koopman_gym import streams
from koopman_gym.adapters.snapshot import GENERATORS, Snapshot
from koopman_gym.systems.environments import nesting


class _Beneath(Enum):
    INNER = auto()
    PLANT = auto()


class Blueprint:
    """A wrapper as it is now, without what it wraps. Raises if it cannot be copied."""

    def __init__(self, wrapper: Any) -> None:
        _, inner, *deeper = nesting(wrapper)
        places = {id(env): _Beneath.INNER for env in (inner, *deeper)}
        if deeper:
            places[id(deeper[-1])] = _Beneath.PLANT
        self._snapshot = snapshot = Snapshot(wrapper, lambda part: id(part) in places)
        # A Blueprint may leave a worker's process, and the environments must not go with it.
        snapshot.shared = [places.get(id(part), part) for part in snapshot.shared]

    def build(self, inner: Any, seed: int, depth: int | None = None) -> Any:
        """A copy around `inner`, with frozen statistics.

        `seed` decides its random numbers, and `depth` keeps two noisy wrappers' apart.
        """
        seeds = streams.seed_sequence(f"wrapper {depth or len(nesting(inner))}", seed)
        copy = self._snapshot.copy(list(self._parts(inner, seeds)))
        if hasattr(copy, "update_running_mean"):
            copy.update_running_mean = False
        return copy

    def _parts(self, inner: Any, seeds: np.random.SeedSequence) -> Iterator[object]:
        for part in self._snapshot.shared:
            if isinstance(part, _Beneath):
                yield inner if part is _Beneath.INNER else inner.unwrapped
            elif isinstance(part, GENERATORS):
                yield _reseeded(part, seeds.spawn(1)[0])
            else:
                yield part


def _reseeded(generator: object, seeds: np.random.SeedSequence) -> object:
    """Plain copies of a generator would give every episode the same noise."""
    if isinstance(generator, np.random.Generator):
        return np.random.default_rng(seeds)
    if isinstance(generator, np.random.RandomState):
        return np.random.RandomState(np.random.MT19937(seeds))
    return random.Random(int(seeds.generate_state(1)[0]))
