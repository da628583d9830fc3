"""A vector environment's book-keeping, as numba source: in NumPy it takes as long as the step.

This file is never imported; `episodes` compiles its text. Arrays of states are flat.

Each sub-environment has a PCG64 stream of its own, as a row (state high, state low, increment high,
increment low), so that it draws exactly the starts that a single environment with its seed would.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

Flat = Any

if TYPE_CHECKING:
    from koopman_gym.simulation.kernel import inner, outer

HIGH, LOW = np.uint64(0x2360ED051FC65DA4), np.uint64(0x4385DF649FCCF645)  # PCG64's multiplier
HALF, MASK = np.uint64(32), np.uint64(0xFFFFFFFF)


@inner
def uniform(stream: Flat) -> Any:
    """What `numpy.random.Generator.random` would return next."""
    high, low = stream[0], stream[1]
    # The upper half of low * LOW, from 32-bit pieces.
    middle = (low >> HALF) * (LOW & MASK) + ((low & MASK) * (LOW & MASK) >> HALF)
    crossed = (low & MASK) * (LOW >> HALF) + (middle & MASK)
    upper = (low >> HALF) * (LOW >> HALF) + (middle >> HALF) + (crossed >> HALF)
    stream[1] = low * LOW + stream[3]
    stream[0] = upper + high * LOW + low * HIGH + stream[2] + np.uint64(stream[1] < stream[3])
    mixed, turn = stream[0] ^ stream[1], stream[0] >> np.uint64(58)
    bits = (mixed >> turn) | (mixed << ((np.uint64(64) - turn) & np.uint64(63)))
    return np.float64(bits >> np.uint64(11)) * 2.0**-53


@outer
def settle(
    observations: Flat,
    rewards: Flat,
    terminated: Flat,
    truncated: Flat,
    restarting: Flat,
    stepped: int,
    states: Flat,
    ended: Flat,
    remaining: Flat,
    streams: Flat,
    table: Flat,
    horizon: int,
) -> int:
    """Restart the chosen sub-environments and, if `stepped`, turn a step's costs into its results.

    `table` has rows for the starts' low ends, their widths, and the target. Returns how many ended.
    """
    n, count = table.shape[1], 0
    for i in range(len(states) if stepped else 0):
        states[i] = observations[i]
    for i in range(len(rewards) if stepped else 0):
        rewards[i] = -rewards[i]
        remaining[i] -= 1
    for i in range(len(rewards) if stepped else 0):
        truncated[i] = remaining[i] <= 0
    for i in range(len(restarting)):
        if restarting[i]:
            for j in range(n):
                start = uniform(streams[i]) * table[1, j] + table[0, j]
                observations[i * n + j] = states[i * n + j] = start
            remaining[i], ended[i] = horizon, False
            if stepped:
                rewards[i], terminated[i], truncated[i] = 0.0, False, False
        elif stepped and terminated[i] | truncated[i]:
            ended[i] = True
            count += 1
            for j in range(n):  # Its next step is thrown away; from the target that is cheap.
                states[i * n + j] = table[2, j]
    return count
