"""NumPy's default generator, as numba source, with a stream for each sub-environment.

Each then draws exactly the starts that a single environment with its seed would. A stream is a row:
(state high, state low, increment high, increment low). `episodes` compiles this file's text.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from koopman_gym.compiler.jit import inner, outer

HIGH, LOW = np.uint64(0x2360ED051FC65DA4), np.uint64(0x4385DF649FCCF645)  # PCG64's multiplier
ONE, HALF, MASK = np.uint64(1), np.uint64(32), np.uint64(0xFFFFFFFF)

# SeedSequence's hashes, each as a first key and the key's multiplier
POOLING = (np.uint64(0x43B0D7E5), np.uint64(0x931E8875))
DRAWING = (np.uint64(0x8B51F9DD), np.uint64(0x58F38DED))
MIXING = (np.uint64(0xCA01F9DD), np.uint64(0x4973F715))


@inner
def next_bits(stream: Any) -> Any:
    high, low = stream[0], stream[1]
    # The upper half of low * LOW, from 32-bit pieces.
    middle = (low >> HALF) * (LOW & MASK) + ((low & MASK) * (LOW & MASK) >> HALF)
    crossed = (low & MASK) * (LOW >> HALF) + (middle & MASK)
    upper = (low >> HALF) * (LOW >> HALF) + (middle >> HALF) + (crossed >> HALF)
    stream[1] = low * LOW + stream[3]
    stream[0] = upper + high * LOW + low * HIGH + stream[2] + np.uint64(stream[1] < stream[3])
    mixed, turn = stream[0] ^ stream[1], stream[0] >> np.uint64(58)
    return (mixed >> turn) | (mixed << ((np.uint64(64) - turn) & np.uint64(63)))


@inner
def uniform(stream: Any) -> Any:
    """What `numpy.random.Generator.random` would return next."""
    return np.float64(next_bits(stream) >> np.uint64(11)) * 2.0**-53


@inner
def folded(word: Any) -> Any:
    word &= MASK
    return word ^ (word >> np.uint64(16))


@inner
def hashed(word: Any, key: Any, multiplier: Any) -> Any:
    """The hash of a 32-bit word, and the next key."""
    next_key = key * multiplier & MASK
    return folded((word ^ key) * next_key), next_key


@outer
def seed_streams(rows: Any, seeds: Any, streams: Any, pool: Any) -> None:
    """What `numpy.random.PCG64(seed)` does, for seeds of up to 64 bits. `pool` has room for 4."""
    for k in range(len(rows)):
        stream, (key, multiplier) = streams[rows[k]], POOLING
        pool[0], pool[1], pool[2], pool[3] = seeds[k] & MASK, seeds[k] >> HALF, 0, 0
        for i in range(4):
            pool[i], key = hashed(pool[i], key, multiplier)
        for source in range(4):
            for target in range(4):
                if source != target:
                    word, key = hashed(pool[source], key, multiplier)
                    pool[target] = folded(MIXING[0] * pool[target] - MIXING[1] * word)
        key, multiplier = DRAWING
        for i in range(4):
            low, key = hashed(pool[2 * i % 4], key, multiplier)
            high, key = hashed(pool[(2 * i + 1) % 4], key, multiplier)
            stream[i] = high << HALF | low
        stream[2] = stream[2] << ONE | stream[3] >> np.uint64(63)
        stream[3] = stream[3] << ONE | ONE
        stream[1] += stream[3]
        stream[0] += stream[2] + np.uint64(stream[1] < stream[3])
        next_bits(stream)
