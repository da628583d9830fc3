"""stable-baselines3's `predict` as a driver of a Policy.

Each row of a batch is another episode. The caller hands back the `state` of the call before, and
`episode_start` marks the rows in which an episode begins.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.simulation.policy import Policy
from koopman_gym.values import Array


@dataclass(frozen=True, eq=False)
class RowMemories:
    """The `state` of `predict`: a memory for each row, if they were kept.

    A batch with no `state` or `episode_start` may be a whole grid of states. Then only its
    `first_observations` are kept, and the memories are worked out if the state is handed back.
    """

    memories: tuple[Any, ...] = ()
    first_observations: Array | None = None


def starting_rows(episode_start: Any, rows: int) -> list[bool]:
    if episode_start is None:
        return [False] * rows
    flags = np.ravel(episode_start).astype(bool)
    if rows == 1 or len(flags) == 1:
        return [bool(flags.any())] * rows
    if len(flags) != rows:
        raise InputError(
            f"episode_start must have an entry for each of the {rows} rows, got {len(flags)}."
        )
    return list(flags.tolist())


def step_rows(
    policy: Policy, observations: Array, state: RowMemories | None, starting: list[bool]
) -> tuple[list[Array], RowMemories]:
    """Without a `state`, every row begins an episode."""
    if state is not None and state.first_observations is not None:
        _, state = step_rows(policy, state.first_observations, None, [])
    if state is not None and len(state.memories) != len(observations):
        warnings.warn(
            "The state does not hold the memories of these rows, so each begins a new episode. "
            "Hand back the one that predict last gave, for as many rows. Run several episodes at "
            "once as the rows of one batch.",
            RuntimeWarning,
            stacklevel=4,
        )
        state = None
    memories, actions = [], []
    for row, observation in enumerate(observations):
        memory = policy.first_memory() if state is None or starting[row] else state.memories[row]
        memory, action = policy.step(memory, observation)
        memories.append(memory)
        actions.append(np.array(action, dtype=np.float64))
    return actions, RowMemories(tuple(memories))
