"""An agent that keeps its memory in attributes, as a Policy that can run many episodes at once."""

from typing import Any

from koopman_gym.adapters.snapshot import Snapshot
from koopman_gym.errors import InputError, brief

Attributes = dict[str, Any]


class AttributePolicy:
    """An episode's memory is a copy of the agent's attributes, which are put in place for a step.

    The agent itself is not copied, so its lambdas and bound methods see the right episode.
    A step changes that copy in place, as copying it in every step could take long.
    """

    def __init__(self, agent: Any, has_reset: bool) -> None:
        self._agent, self._has_reset = agent, has_reset

    def first_memory(self) -> Attributes:
        attributes = self._copied_attributes()
        self._call(attributes, "reset")
        return attributes

    def step(self, memory: Attributes, observation: Any) -> tuple[Attributes, Any]:
        return memory, self._call(memory, "act", observation)

    def _call(self, attributes: Attributes, method: str, *arguments: Any) -> Any:
        agent, own = self._agent, vars(self._agent)
        object.__setattr__(agent, "__dict__", attributes)
        try:
            return getattr(agent, method)(*arguments)
        finally:
            object.__setattr__(agent, "__dict__", own)

    def _copied_attributes(self) -> Attributes:
        agent = self._agent
        try:
            if any(getattr(parent, "__slots__", ()) for parent in type(agent).__mro__):
                raise TypeError("it has __slots__")
            snapshot = Snapshot(vars(agent), self._is_shared)
            return dict(snapshot.copy(snapshot.shared))
        except Exception as error:  # Pickling raises whatever a user's objects choose to.
            if not self._has_reset:  # So it says that it has no memory of its own.
                return dict(vars(agent))
            raise InputError(
                f"{type(agent).__name__} keeps its memory in attributes that cannot be copied "
                f"({brief(error)}), so the rows of a batch cannot be kept apart. Use one "
                "environment, or state the memory with set_policy."
            ) from error

    def _is_shared(self, part: object) -> bool:
        """A Policy holds no memory."""
        return part is self._agent or hasattr(type(part), "first_memory")
