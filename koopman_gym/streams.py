"""The random streams that must not overlap with the starts of a score, or with each other.

`default_rng(seed)` draws the starts that are scored. No integer seed gives any stream here, so
nothing is designed, tuned or validated on those starts.
"""

import hashlib

import numpy as np

# Published results depend on these keys: add new ones, and never renumber.
STREAMS = {
    "action space": 1,
    "rl validation": 2,
    "rl training": 3,
    "kooc-data exploration": 4,
    "koopman-hjb check": 5,
    "koopman-mpc data": 6,
    "optimum survey": 8,
    "training reach": 9,
    "reference starts": 10,
    "reference kicks": 11,
    "expected cost": 12,
    "validation kicks": 13,
}


def seed_sequence(name: str, seed: int = 0) -> np.random.SeedSequence:
    """A name that is not listed, such as an outside agent's, gets a key from its hash."""
    key = STREAMS.get(name)
    if key is None:
        key = int.from_bytes(hashlib.sha256(name.encode()).digest()[:16])
    return np.random.SeedSequence(seed, spawn_key=(key,))


def generator(name: str, seed: int = 0) -> np.random.Generator:
    return np.random.default_rng(seed_sequence(name, seed))
