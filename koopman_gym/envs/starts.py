"""Random starts for a vector environment: sub-environment i draws what a single one would."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from koopman_gym.systems.system import System
from koopman_gym.systems.values import Array

_NUMBERS_AHEAD = 1 << 19  # A call to a generator costs as much as a hundred steps, so draw ahead.


class StartStreams:
    def __init__(self, system: System, count: int) -> None:
        self._system = system
        self._depth = int(np.clip(_NUMBERS_AHEAD // (count * system.n), 1, 256))
        self._drawn = np.empty((count * self._depth, system.n))
        self._used = np.full(count, self._depth)
        self._sources: list[np.random.Generator | int | None] = [None] * count
        self._unseeded = np.random.default_rng()

    def seed(self, lanes: NDArray[np.intp], seeds: Sequence[int | None]) -> None:
        """Restart the stream of each of `lanes` whose entry in `seeds` is not None."""
        for lane in lanes.tolist():
            if seeds[lane] is not None:
                self._sources[lane] = seeds[lane]
                self._used[lane] = self._depth

    def draw(self, lanes: NDArray[np.intp]) -> Array:
        """The next start of each of `lanes`."""
        used = self._used[lanes]
        spent = used == self._depth
        if np.count_nonzero(spent):
            self._refill(lanes[spent])
            used[spent] = 0
        self._used[lanes] = used + 1
        return self._drawn.take(lanes * self._depth + used, axis=0)

    def _refill(self, lanes: NDArray[np.intp]) -> None:
        fractions = np.empty((len(lanes), self._depth, self._system.n))
        for row, lane in zip(fractions, lanes.tolist(), strict=True):
            source = self._sources[lane]
            if isinstance(source, int):
                source = self._sources[lane] = np.random.default_rng(source)
            (source or self._unseeded).random(out=row)
        low, high = self._system.start.T
        self._drawn.reshape(-1, self._depth, self._system.n)[lanes] = fractions * (high - low) + low
