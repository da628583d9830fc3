"""Random bits as a function of a counter: SplitMix64, by Steele, Lea and Flood (2014).

The same text runs on Python's integers, on NumPy's arrays of uint64, and in the compiled kernels.
Published results depend on it, so it must never change.
"""

from typing import Any

ALL_BITS = 0xFFFFFFFFFFFFFFFF
GOLDEN = 0x9E3779B97F4A7C15  # What a counter goes up by

# The index of the first pair of uniforms for each of an episode's three functions
FOR_STEP, FOR_RESET, FOR_OBSERVE = 0, 1 << 61, 1 << 62


def scrambled(bits: Any) -> Any:
    bits = ((bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9) & ALL_BITS
    bits = ((bits ^ (bits >> 27)) * 0x94D049BB133111EB) & ALL_BITS
    return bits ^ (bits >> 31)


def two_uniforms(key: Any, index: Any) -> tuple[Any, Any]:
    """Of 40 and 24 bits. The first is never 0, and lets a Gaussian reach 7.5 deviations."""
    bits = scrambled((key + (index * GOLDEN & ALL_BITS)) & ALL_BITS)
    return ((bits >> 24) + 0.5) * 2.0**-40, (((bits << 40) & ALL_BITS) >> 40) * 2.0**-24


def following_key(key: Any) -> Any:
    """Of the episode after this one, if that is begun without a seed."""
    return scrambled(key ^ ALL_BITS)
