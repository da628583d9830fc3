"""A vector environment's autoreset, as numba source: in NumPy it takes as long as the step.

This file is never imported; `episodes` compiles its text, after that of `simulation.kernel`.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from koopman_gym.compiler.native_call import call
from koopman_gym.simulation.crashes import NO_CRASH
from koopman_gym.simulation.layout import Batch, Restarts

if TYPE_CHECKING:
    from koopman_gym.compiler.jit import inner, outer
    from koopman_gym.envs.pcg64 import uniform
    from koopman_gym.simulation.kernel import copy_row, observe_batch
    from koopman_gym.simulation.splitmix import FOR_RESET, following_key, two_uniforms


@inner
def reset_rows(reset: int, restarts: Restarts, batch: Batch, chosen: Any, starts: Any) -> None:
    """`starts` has a row for each sub-environment, or none for random starts."""
    uniforms, random = restarts.uniforms, restarts.random
    for row in range(len(chosen)):
        if not chosen[row]:
            continue
        key = restarts.next_keys[row]
        for i in range(0 if len(starts) else len(uniforms)):
            uniforms[i] = uniform(restarts.streams[row])
        for pair in range(len(random) // 2):
            random[2 * pair], random[2 * pair + 1] = two_uniforms(key, np.uint64(FOR_RESET + pair))
        call(reset, (uniforms, random, batch.state[row], batch.drawn[row]))
        if len(starts):
            copy_row(starts, row, batch.state, row)
        batch.clock[row, 0], batch.clock[row, 1] = 0.0, restarts.horizon
        batch.keys[row], restarts.next_keys[row] = key, following_key(key)
        restarts.ended[row] = False


@outer
def restart_and_observe(
    reset: int,
    observe: int,
    restarts: Restarts,
    batch: Batch,
    chosen: Any,
    starts: Any,
    observations: Any,
    rewards: Any,
    terminated: Any,
    truncated: Any,
) -> int:
    """After a step it also fills in that step's results; otherwise those arrays are empty. A row
    that restarts has none. Returns how many episodes have now ended."""
    stepped, ended, ended_count = len(rewards), restarts.ended, 0
    for row in range(stepped):
        rewards[row] = 0.0 if chosen[row] else -batch.cost[row]
    for row in range(stepped):
        terminated[row] = (batch.ending[row] != NO_CRASH) & ~chosen[row]
    for row in range(stepped):
        truncated[row] = (batch.clock[row, 0] >= batch.clock[row, 1]) & ~chosen[row]
    reset_rows(reset, restarts, batch, chosen, starts)
    for row in range(stepped):
        ended[row] = terminated[row] | truncated[row]
    for row in range(len(ended)):
        ended_count += ended[row]
    observe_batch(observe, batch, len(ended))
    flat_observations, flat_readings = observations.ravel(), batch.readings.ravel()
    for i in range(len(flat_observations)):
        flat_observations[i] = flat_readings[i]
    return ended_count
