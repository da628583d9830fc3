"""stable-baselines3's `predict` as a driver of a Policy.

Each row of a batch is another episode. The caller hands back the `state` of the call before, and
`episode_start` marks the rows in which an episode begins.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.simulation.policy import Policy
from koopman_gym.values import Array


@dataclass(frozen=True, eq=False)
class RowMemories:
    """The `state` of `predict`. It holds a memory for each row, or none if they were not kept."""

    memories: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class FirstStep:
    """Stands for the memory after an episode's first step, which is worked out if it is needed."""

    observation: Array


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
    before = () if state is None else state.memories
    if len(before) != len(observations) and not all(starting):
        raise InputError(
            "The state does not hold the memories of these rows. Hand back the one that predict "
            "last gave, for as many rows. Run several episodes at once as the rows of one batch."
        )
    memories, actions = [], []
    for row, observation in enumerate(observations):
        memory = policy.first_memory() if starting[row] else _worked_out(policy, before[row])
        memory, action = policy.step(memory, observation)
        memories.append(memory)
        actions.append(action)
    return actions, RowMemories(tuple(memories))


def _worked_out(policy: Policy, memory: Any) -> Any:
    if isinstance(memory, FirstStep):
        return policy.step(policy.first_memory(), memory.observation)[0]
    return memory
