"""The state of a vector environment's episodes: where each is, how long it has left, what ended."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from koopman_gym.compiler.jit import Kernel, compile_for, header, module_text
from koopman_gym.simulation import kicks
from koopman_gym.simulation.compiled import CompiledStepper
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask


class Books(NamedTuple):
    """What the kernel keeps for the sub-environments, and what it needs to restart one."""

    states: Array
    ended: Mask
    remaining: Any
    streams: Any
    next_keys: kicks.Keys
    counters: kicks.Keys
    stride: Any  # Of the counters in a step
    start_lows: Array
    start_widths: Array
    target: Array
    is_angle: Mask
    horizon: int


class Episodes:
    def __init__(self, system: System, count: int, horizon: int | None) -> None:
        self.ended_count = 0
        self._system = system
        rng, kicked = np.random.default_rng(), count * system.is_noisy
        streams = rng.integers(2**64, size=(count, 4), dtype=np.uint64)
        streams[:, 3] |= np.uint64(1)  # An increment must be odd.
        low, high = system.start.T
        self._books = Books(
            states=np.zeros(count * system.n),
            ended=np.zeros(count, dtype=bool),
            remaining=np.zeros(count, dtype=np.int64),
            streams=streams,
            next_keys=rng.integers(2**64, size=kicked, dtype=np.uint64),
            counters=np.zeros(kicked, dtype=np.uint64),
            stride=np.uint64(kicks.counter_at(system, 0, 1)),
            start_lows=low.copy(),
            start_widths=high - low,
            target=system.target.copy(),
            is_angle=system.angle.copy(),
            horizon=horizon or np.iinfo(np.int64).max,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """joblib and Ray hand over arrays that are read-only, or shared with other processes."""
        vars(self).update(state)
        self._books = Books._make(
            np.array(part) if isinstance(part, np.ndarray) else part for part in self._books
        )

    @property
    def ended(self) -> Mask:
        return self._books.ended

    @property
    def _states(self) -> Array:
        return self._books.states.reshape(-1, self._system.n)

    def seed(self, chosen: Mask, seeds: Sequence[int | None]) -> None:
        """Restart the stream of each chosen sub-environment whose seed is not None."""
        rows, words, streams = [], [], self._books.streams
        for row in np.flatnonzero(chosen).tolist():
            if (seed := seeds[row]) is None:
                continue
            if self._system.is_noisy:
                self._books.next_keys[row] = kicks.key_of(seed)
            if seed < 2**64:
                rows.append(row)
                words.append(seed)
            else:
                state = np.random.PCG64(seed).state["state"]
                streams[row] = divmod(state["state"], 2**64) + divmod(state["inc"], 2**64)
        pool = np.empty(4, dtype=np.uint64)
        _call("seed_streams", np.array(rows, np.int64), np.array(words, np.uint64), streams, pool)

    def restart(self, observations: Array, chosen: Mask, starts: Array | None = None) -> None:
        """Begin new episodes in the chosen rows of `observations`, at `starts` or at random."""
        books = self._books
        _call("restart", books, chosen, starts is None, observations.ravel())
        if starts is not None:
            observations[chosen] = self._states[chosen] = starts
        self.ended_count = int(np.count_nonzero(books.ended))

    def stagger(self) -> None:
        """Cut the episodes that have just begun to lengths spread evenly up to the horizon."""
        books, count = self._books, len(self.ended)
        books.remaining[:] = np.ceil(books.horizon * np.arange(1, count + 1) / count)

    def step(self, actions: Array) -> tuple[Array, Array, Mask, Mask]:
        """Observations, rewards, terminations and truncations. Ended episodes restart instead."""
        stepper = self._system.derived(CompiledStepper)
        counters = self._books.counters if self._system.is_noisy else None
        observations, rewards, terminated = stepper.step(self._states, actions, counters)
        truncated = np.empty(len(actions), dtype=bool)
        results = (rewards, terminated, truncated)
        arguments = (self._books, observations.ravel(), *results)  # All are made here.
        self.ended_count = _kernel("after_step", arguments).unchecked(*arguments)
        if self.ended_count and self._system.Qf.any():
            arrived = truncated & ~terminated
            rewards[arrived] -= self._system.terminal_costs(observations[arrived])
        return observations, *results


_KERNELS: dict[str, Kernel] = {}


def _kernel(name: str, example: tuple[Any, ...]) -> Kernel:
    if name not in _KERNELS:
        _KERNELS[name] = compile_for(_source(), name, example)
    return _KERNELS[name]


def _call(name: str, *arguments: Any) -> None:
    _kernel(name, arguments)(*arguments)


@functools.cache
def _source() -> str:
    # Fused multiply-adds would round a start differently from NumPy.
    parts = [module_text(__package__, module) for module in ("pcg64", "episode_kernel")]
    return "\n".join([header(fused=False), kicks.splitmix_source(), *parts])
