"""The state of a vector environment's episodes: where each is, how long it has left, what ended."""

import functools
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import numpy as np

from koopman_gym.compiler.jit import compile_function, header
from koopman_gym.simulation.compiled import CompiledStepper
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

_SIGNATURE = (
    "i8(f8[::1], f8[::1], b1[::1], b1[::1], b1[::1], i8, f8[::1], b1[::1], i8[::1], u8[:, ::1], "
    "f8[:, ::1], i8)"
)
_NO_STEP = (np.zeros(0), np.zeros(0, dtype=bool), np.zeros(0, dtype=bool))


class Episodes:
    def __init__(self, system: System, count: int, horizon: int | None) -> None:
        self.ended = np.zeros(count, dtype=bool)
        self.ended_count = 0
        self._system = system
        self._horizon = horizon or np.iinfo(np.int64).max
        self._states = np.zeros((count, system.n))
        self._remaining = np.zeros(count, dtype=np.int64)
        self._streams = np.random.default_rng().integers(2**64, size=(count, 4), dtype=np.uint64)
        self._streams[:, 3] |= np.uint64(1)  # An increment must be odd.
        low, high = system.start.T
        self._table = np.array([low, high - low, system.target])

    def seed(self, chosen: Mask, seeds: Sequence[int | None]) -> None:
        """Restart the stream of each chosen sub-environment whose seed is not None."""
        for index in np.flatnonzero(chosen).tolist():
            if seeds[index] is not None:
                words = np.random.PCG64(seeds[index]).state["state"]
                self._streams[index] = divmod(words["state"], 2**64) + divmod(words["inc"], 2**64)

    def restart(self, observations: Array, chosen: Mask, starts: Array | None = None) -> None:
        """Begin new episodes in the chosen rows of `observations`, at `starts` or at random."""
        if starts is None:
            self._settle(observations, *_NO_STEP, chosen, False)
        else:
            observations[chosen] = self._states[chosen] = starts
            self._remaining[chosen], self.ended[chosen] = self._horizon, False
        self.ended_count = int(np.count_nonzero(self.ended))

    def step(self, actions: Array) -> tuple[Array, Array, Mask, Mask]:
        """Observations, rewards, terminations and truncations. Ended episodes restart instead."""
        stepper = self._system.derived(CompiledStepper)
        results = (*stepper.step(self._states, actions), np.empty(len(actions), dtype=bool))
        self.ended_count = self._settle(*results, self.ended, True)
        return results

    def _settle(self, observations: Array, *arguments: Any) -> int:
        own = (self._states.ravel(), self.ended, self._remaining, self._streams, self._table)
        return int(_kernel()(observations.ravel(), *arguments, *own, self._horizon))


@functools.cache
def _kernel() -> Any:
    text = files(__package__).joinpath("episode_kernel.py").read_text(encoding="utf-8")
    # Fused multiply-adds would round a start differently from NumPy.
    return compile_function(header(fused=False) + text, "settle", _SIGNATURE)
