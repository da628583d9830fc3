"""Any kind of agent behind one interface, which blames the agent by name when it fails."""

import copy
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from koopman_gym.adapters.models import blame
from koopman_gym.adapters.torch_module import ModulePolicy, is_module, untracked
from koopman_gym.agent.interface import Agent
from koopman_gym.errors import AgentError, InputError, brief
from koopman_gym.values import Array, finite_array

_TIMED_CALLS = 100  # Enough to average out the clock's resolution.
_TIMED_SECONDS = 0.02  # A slow agent needs fewer calls, and should not hold up its score.


def stacked(observations: Sequence[Any]) -> Any:
    """Observations of any structure as one batch."""
    first = observations[0]
    if isinstance(first, Mapping):
        return {key: stacked([entry[key] for entry in observations]) for key in first}
    if isinstance(first, tuple):
        return tuple(map(stacked, zip(*observations, strict=True)))
    return np.array(observations)


class ScoredPolicy:
    def __init__(self, agent: Any, name: str | None = None, design_seconds: float = 0.0) -> None:
        self.agent, self.design_seconds = agent, design_seconds
        self.is_named = name is not None
        self.name = name or str(getattr(agent, "__name__", type(agent).__name__))
        self._predicts = not isinstance(agent, Agent) and hasattr(agent, "predict")
        if isinstance(agent, type) or not (self._predicts or callable(agent)):
            raise InputError(
                "An agent is a name, a function from an observation to an action, a torch module "
                f"or an object with a predict method; got {brief(agent)}."
            )
        self._module = ModulePolicy(agent) if is_module(agent) and not self._predicts else None
        self._only_batches = bool(getattr(agent, "batched", False))
        self._memory: Any = None
        self._example: Any = None
        self._seconds, self._calls = 0.0, 0

    def reset(self) -> None:
        self._memory = None
        if callable(reset := getattr(self.agent, "reset", None)):
            self._guarded(reset)

    def act(self, observation: Any, rows: int | None = None) -> Any:
        """The agent's own answer to an observation, or to a batch of `rows` observations."""
        began = time.perf_counter()
        if self._predicts:
            action = self._guarded(self._predict, observation, rows or 1)
        elif self._module is not None:
            action = self._guarded(self._module, observation, rows is not None)
        else:
            action = self._guarded(self.agent, observation)
        if rows in (None, 1):
            self._seconds += time.perf_counter() - began
            self._calls += 1
        return action if type(action) is np.ndarray else untracked(action)

    def action(self, observation: Any, shape: tuple[int, ...] | None) -> Any:
        """The action for one observation, checked if it is to be real numbers of some `shape`."""
        if self._only_batches:
            return self.actions(stacked([observation]), 1, shape)[0]
        action = self.act(observation)
        if shape is None:
            return action
        return self._checked(action, shape, (1, *shape), () if shape == (1,) else None)

    def actions(self, batch: Any, rows: int, shape: tuple[int, ...] | None) -> Any:
        """The actions for a batch of observations, each as `action` gives it."""
        actions = self.act(batch, rows)
        if shape is None:
            return actions
        # Without its last axis an action is only unambiguous for one input.
        return self._checked(actions, (rows, *shape), (rows,) if shape == (1,) else None)

    def takes_batches(self, observations: Sequence[Any], shape: tuple[int, ...] | None) -> bool:
        """True if the agent says so, or if it is a model that answers a batch as it does rows."""
        self._example = observations[0]
        declared = getattr(self.agent, "batched", None)
        if declared is not None or not (self._predicts or self._module):
            return bool(declared)
        # More rows than either axis has entries, so that an agent cannot mix the axes up unseen
        count = np.size(observations[0]) + int(np.prod(shape or 1)) + 2
        rows = [observations[index % len(observations)] for index in range(count)]
        try:
            alone = [self._first_action(row, shape) for row in rows]
            self.reset()
            together = self.actions(stacked(rows), count, shape)
        except AgentError:
            return False
        is_alike = np.shape(together) == np.shape(alone)
        return is_alike and np.allclose(together, alone, rtol=1e-4, atol=1e-5)

    def seconds_per_action(self, starts: Array) -> float:
        """The mean time of a call with one observation, sampled now if scoring made none."""
        if self._calls == 0:
            observations = starts if self._example is None else [self._example]
            self._first_action(observations[0], None)  # Not timed: it warms up.
            self._seconds, self._calls = 0.0, 0
            while self._calls < _TIMED_CALLS and self._seconds < _TIMED_SECONDS:
                self.action(copy.deepcopy(observations[self._calls % len(observations)]), None)
        return self._seconds / self._calls

    def _checked(self, action: Any, shape: tuple[int, ...], *alternatives: object) -> Array:
        try:
            array = finite_array(action, "The action")
        except InputError as error:
            raise blame(self.name, error) from None
        if array.shape != shape and array.shape not in alternatives:
            problem = f"The action must have shape {shape}, got {array.shape}."
            raise blame(self.name, InputError(problem))
        return array.reshape(shape)

    def _guarded(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            raise blame(self.name, error) from error

    def _first_action(self, observation: Any, shape: tuple[int, ...] | None) -> Any:
        self.reset()
        return self.action(copy.deepcopy(observation), shape)

    def _predict(self, observation: Any, rows: int) -> Any:
        if self._memory is None:  # Not every predict takes the arguments for recurrent state.
            answer = self.agent.predict(observation, deterministic=True)
        else:
            answer = self.agent.predict(
                observation, self._memory, np.zeros(rows, dtype=bool), deterministic=True
            )
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise InputError(f"predict must return (action, state), got {brief(answer)}.")
        action, self._memory = answer
        return action
