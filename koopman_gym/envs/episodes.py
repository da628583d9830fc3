"""A vector environment's episodes: it drives the compiled Programs, and restarts what has ended."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from koopman_gym.compiler.jit import Kernel, compile_for, module_text
from koopman_gym.compiler.machine_code import NativeFunction
from koopman_gym.compiler.program import Program
from koopman_gym.simulation import kicks
from koopman_gym.simulation.compiled import CompiledStepper, kernel_source, observe_address
from koopman_gym.simulation.episode import EpisodePrograms
from koopman_gym.simulation.layout import Batch, Restarts
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

_LASTING = ("state", "clock", "drawn", "keys")  # The parts of a Batch that outlive a step


class VectorEpisodes:
    def __init__(self, system: System, count: int, horizon: float) -> None:
        self.ended_count = 0
        self._system, programs = system, system.derived(EpisodePrograms)
        self._shape = (count, programs.reading_count)  # Of the observations
        self._batch = Batch.empty(programs, count, has_keys=True)
        rng = np.random.default_rng()
        streams = rng.integers(2**64, size=(count, 4), dtype=np.uint64)
        streams[:, 3] |= np.uint64(1)  # An increment must be odd.
        self._restarts = Restarts(
            ended=np.zeros(count, dtype=bool),
            streams=streams,
            next_keys=rng.integers(2**64, size=count, dtype=np.uint64),
            uniforms=np.zeros(system.n),
            random=np.ones(programs.reset.arguments["random"]),
            horizon=float(horizon),
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_batch": {name: getattr(self._batch, name) for name in _LASTING}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """joblib and Ray hand over arrays that are read-only, or shared with other processes."""
        vars(self).update(state)
        self._restarts = Restarts._make(
            np.array(part) if isinstance(part, np.ndarray) else part for part in self._restarts
        )
        self._batch = Batch.empty(self._system.derived(EpisodePrograms), self._shape[0], True)
        for name, array in state["_batch"].items():
            getattr(self._batch, name)[:] = array

    @property
    def ended(self) -> Mask:
        return self._restarts.ended

    @property
    def states(self) -> Array:
        return self._batch.state[: len(self.ended)]

    @property
    def drawn(self) -> Array:
        return self._batch.drawn[: len(self.ended)]

    def seed(self, chosen: Mask, seeds: Sequence[int | None]) -> None:
        """Restart the stream of each chosen sub-environment whose seed is not None."""
        rows, words, restarts = [], [], self._restarts
        for row in np.flatnonzero(chosen).tolist():
            if (seed := seeds[row]) is None:
                continue
            if seed < 2**64:
                rows.append(row)
                words.append(seed)
            else:
                state = np.random.PCG64(seed).state["state"]
                restarts.streams[row] = divmod(state["state"], 2**64) + divmod(state["inc"], 2**64)
                restarts.next_keys[row] = kicks.key_of(seed)
        seeded, short_seeds = np.array(rows, np.int64), np.array(words, np.uint64)
        restarts.next_keys[seeded] = kicks.keys_of(short_seeds)
        arguments = (seeded, short_seeds, restarts.streams, np.empty(4, dtype=np.uint64))
        _kernel("seed_streams", arguments)(*arguments)

    def restart(self, chosen: Mask, starts: Array | None = None) -> Array:
        """Begin new episodes in the chosen rows, at `starts` or at random, and observe all rows."""
        given = np.zeros((0 if starts is None else len(chosen), self._system.n))
        if starts is not None:
            given[chosen] = starts
        return self._restart_and_observe(np.array(chosen, dtype=bool), given, stepped=0)[0]

    def set_parameters(self, chosen: Mask, given: Array) -> Array:
        """In the chosen rows, put what is not NaN in place of the draws. Observe all rows again."""
        np.copyto(self.drawn, given, where=chosen[:, None] & ~np.isnan(given))
        return self._system.derived(CompiledStepper).observe(self._batch, len(chosen))

    def stagger(self) -> None:
        """Cut the episodes that have just begun to lengths spread evenly up to the horizon."""
        count = len(self.ended)
        horizons = np.ceil(self._restarts.horizon * np.arange(1, count + 1) / count)
        self._batch.clock[:count, 1] = horizons

    def step(self, actions: Array) -> tuple[Array, Array, Mask, Mask]:
        """Observations, rewards, terminations and truncations. Ended episodes restart instead."""
        count = len(actions)
        if self.ended_count:  # Their step is thrown away; from the target that is cheap.
            self.states[self.ended.nonzero()] = self._system.target
        self._system.derived(CompiledStepper).advance(self._batch, actions, count)
        return self._restart_and_observe(self.ended, self._batch.state[:0], stepped=count)

    def _restart_and_observe(
        self, chosen: Mask, starts: Array, stepped: int
    ) -> tuple[Array, Array, Mask, Mask]:
        code = (self._system.derived(_native_reset).address, observe_address(self._system))
        flags = (np.empty(stepped, dtype=bool), np.empty(stepped, dtype=bool))
        results = (np.empty(self._shape), np.empty(stepped), *flags)
        arguments = (*code, self._restarts, self._batch, chosen, starts, *results)
        # All of them are made in this class, so their types need no check.
        self.ended_count = _kernel("restart_and_observe", arguments).unchecked(*arguments)
        return results


def _native_reset(system: System) -> NativeFunction:
    """Fused multiply-adds would round a start differently from the single environment."""
    reset = system.derived(EpisodePrograms).reset
    operations = tuple(
        operation._replace(name="rounded_mul") if operation.name == "mul" else operation
        for operation in reset.operations
    )
    return NativeFunction(Program(reset.arguments, operations, reset.results))


_KERNELS: dict[str, Kernel] = {}


def _kernel(name: str, example: tuple[Any, ...]) -> Kernel:
    if name not in _KERNELS:
        _KERNELS[name] = compile_for(_source(), name, example)
    return _KERNELS[name]


@functools.cache
def _source() -> str:
    parts = [module_text(__package__, module) for module in ("pcg64", "episode_kernel")]
    return "\n".join([kernel_source(), *parts])
