"""An agent that keeps its memory in attributes, as a Policy that can run many episodes at once."""

import warnings
from typing import Any

import numpy as np

from koopman_gym.adapters.sb3_predict import step_rows
from koopman_gym.adapters.snapshot import Snapshot
from koopman_gym.values import Array

Attributes = dict[str, Any]

# Times an observation: those of two rows in each step of a short trial
_TRIAL = np.linspace(1, 0.9, 12).reshape(-1, 2, 1)


class AttributePolicy:
    """An episode's memory is a copy of the agent's attributes, which are put in place for a step.

    The agent itself is not copied, so its lambdas and bound methods see the right episode.
    A step changes that copy in place, as copying it in every step could take long.
    """

    def __init__(self, agent: Any) -> None:
        self._agent = agent

    def first_memory(self) -> Attributes:
        own = vars(self._agent)
        uncopied = {id(value) for value in own.values() if not self._can_copy(value)}
        attributes: Attributes = self._copy(own, uncopied)
        self._call(attributes, "reset")
        return attributes

    def step(self, memory: Attributes, observation: Any) -> tuple[Attributes, Any]:
        return memory, self._call(memory, "act", observation)

    def warn_if_shared(self, observation: Array) -> None:
        """A memory anywhere else shows in that one row's actions depend on another row."""

        def first_rows_actions(rows: int) -> Array:
            state, actions = None, []
            for batch in _TRIAL[:, :rows] * observation:
                (action, *_), state = step_rows(self, batch, state, [False] * rows)
                actions.append(action)
            return np.array(actions)

        alone, together = first_rows_actions(1), first_rows_actions(2)
        if np.allclose(alone, together, rtol=1e-4, atol=0, equal_nan=True):
            return
        # Random actions differ too, but do not repeat.
        if all(map(np.array_equal, (alone, together), map(first_rows_actions, (1, 2)))):
            warnings.warn(
                f"{type(self._agent).__name__} keeps a memory that the rows of a batch share: in a "
                "global, a class attribute, a slot or an object that cannot be copied. So their "
                "actions are wrong. Use one environment, or state the memory with set_policy.",
                RuntimeWarning,
                stacklevel=4,
            )

    def _call(self, attributes: Attributes, method: str, *arguments: Any) -> Any:
        agent, own = self._agent, vars(self._agent)
        object.__setattr__(agent, "__dict__", attributes)
        try:
            return getattr(agent, method)(*arguments)
        finally:
            object.__setattr__(agent, "__dict__", own)

    def _can_copy(self, value: object) -> bool:
        try:
            self._copy(value, set())
        except Exception:  # Pickling raises whatever a user's objects choose to.
            return False
        return True

    def _copy(self, value: object, uncopied: set[int]) -> Any:
        def is_shared(part: object) -> bool:
            is_policy = hasattr(type(part), "first_memory")  # And so holds no memory
            return is_policy or part is self._agent or id(part) in uncopied

        snapshot = Snapshot(value, is_shared)
        return snapshot.copy(snapshot.shared)
