"""An episode's random numbers, which give its kicks.

One 64-bit key decides them all. Each pair is a function of the key and the pair's index, so any
step's numbers can be drawn where they are needed, and none are stored.
"""

import secrets
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopman_gym import streams
from koopman_gym.compiler.jit import module_text
from koopman_gym.simulation.splitmix import ALL_BITS, GOLDEN, following_key, scrambled, two_uniforms

Keys = NDArray[np.uint64]


def key_of(seed: int) -> int:
    """Of the episode that `reset(seed=seed)` begins."""
    key = 0
    for shift in range(0, max(seed.bit_length(), 1), 64):
        key = scrambled((key + GOLDEN + (seed >> shift)) & ALL_BITS)
    return key


def keys_of(seeds: Iterable[int] | Keys) -> Keys:
    """`key_of` each seed."""
    if isinstance(seeds, range) and seeds.stop <= 2**63:
        seeds = np.arange(seeds.start, seeds.stop, seeds.step).astype(np.uint64)
    if isinstance(seeds, np.ndarray):
        return np.asarray(scrambled(seeds.astype(np.uint64) + np.uint64(GOLDEN)))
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


def uniforms(key: Any, first: int, step: int, count: int) -> list[Any]:
    """A function's `random` at this step, for a key or an array of keys; `first` is from
    `splitmix`. Without a key they are ones, which give no noise."""
    if key is None:
        return [1.0] * count
    pairs = count // 2
    indices = range(first + step * pairs, first + (step + 1) * pairs)
    return [uniform for index in indices for uniform in two_uniforms(key, index)]


def splitmix_source() -> str:
    """For a kernel that draws random numbers."""
    names = ("scrambled", "two_uniforms", "following_key")
    compiled = (f"{name} = inner({name})" for name in names)
    return "\n".join([module_text("koopman_gym.simulation", "splitmix"), *compiled])
