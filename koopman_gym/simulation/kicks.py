"""Which kicks an episode gets.

One 64-bit key decides them all. An episode's `counter` starts at its key, and goes up once for each
pair of kicks. So any step's kicks can be drawn where they are needed, and none are stored.
"""

import secrets
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopman_gym import streams
from koopman_gym.compiler.jit import module_text
from koopman_gym.simulation.splitmix import ALL_BITS, GOLDEN, following_key, scrambled, two_uniforms
from koopman_gym.systems.system import System

Keys = NDArray[np.uint64]


def key_of(seed: int) -> int:
    """Of the episode that `reset(seed=seed)` begins."""
    key = 0
    for shift in range(0, max(seed.bit_length(), 1), 64):
        key = scrambled((key + GOLDEN + (seed >> shift)) & ALL_BITS)
    return key


def keys_of(seeds: Iterable[int]) -> Keys:
    """`key_of` each seed."""
    if isinstance(seeds, range) and seeds.stop <= 2**63:
        array = np.arange(seeds.start, seeds.stop, seeds.step).astype(np.uint64)
        return np.asarray(scrambled(array + np.uint64(GOLDEN)))
    return np.array([key_of(seed) for seed in seeds], dtype=np.uint64)


def next_key(key: int | None, seed: int | None) -> int:
    """Of an environment's episode after the one with `key`."""
    if seed is not None:
        return key_of(int(seed))
    return secrets.randbits(64) if key is None else int(following_key(key))


def scored_seeds(seed: int, count: int) -> range:
    """The seeds of `reset` that give the kicks of a score's episodes. No two scores share one."""
    return range(seed << 32, (seed << 32) + count)


def unscored_keys(stream: str, count: int) -> Keys:
    return streams.generator(stream).integers(2**64, size=count, dtype=np.uint64)


def pair_count(system: System) -> int:
    return (int(np.count_nonzero(system.noise)) + 1) // 2


def counter_at(system: System, key: Any, step: int) -> Any:
    """Of one key or an array of them, before this step."""
    return (key + (step * system.derived(pair_count) * GOLDEN & ALL_BITS)) & ALL_BITS


def uniforms(counter: int, pairs: int) -> list[float]:
    """What `Transition.kick` turns into a step's kicks."""
    counters = ((counter + pair * GOLDEN) & ALL_BITS for pair in range(pairs))
    return [uniform for bits in counters for uniform in two_uniforms(scrambled(bits))]


def splitmix_source() -> str:
    """For a kernel that draws kicks."""
    names = ("scrambled", "two_uniforms", "following_key")
    compiled = (f"{name} = inner({name})" for name in names)
    return "\n".join([module_text("koopman_gym.simulation", "splitmix"), *compiled])
