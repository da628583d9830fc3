"""Any kind of agent behind one interface, which blames the agent by name when it fails."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from koopman_gym.agent.interface import Agent
from koopman_gym.errors import AgentError, InputError, brief
from koopman_gym.systems.system import System
from koopman_gym.values import Array, finite_array

_TIMED_CALLS = 100  # Enough to average out the clock's resolution.
_TIMED_SECONDS = 0.02  # A slow agent needs fewer calls, and should not hold up its score.


def blame(name: str, error: Exception) -> AgentError:
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return AgentError(f"Agent {name!r} failed. {cause}")


class Policy:
    def __init__(self, agent: Any, name: str | None = None, design_seconds: float = 0.0) -> None:
        self.agent, self.design_seconds = agent, design_seconds
        self.name = name or str(getattr(agent, "__name__", type(agent).__name__))
        self._predicts = not isinstance(agent, Agent) and hasattr(agent, "predict")
        if isinstance(agent, type) or not (self._predicts or callable(agent)):
            raise InputError(
                "An agent is a name, a function from an observation to an action, or an object "
                f"with a predict method; got {brief(agent)}."
            )
        self._memory: Any = None
        self._seconds, self._calls = 0.0, 0

    def reset(self) -> None:
        self._memory = None
        if callable(reset := getattr(self.agent, "reset", None)):
            self._guarded(reset)

    def act(self, observation: Any, rows: int = 1) -> Any:
        """The agent's own answer to an observation, or to a batch of `rows` observations."""
        began = time.perf_counter()
        if self._predicts:
            action = self._guarded(self._predict, observation, rows)
        else:
            action = self._guarded(self.agent, observation)
        if rows == 1:
            self._seconds += time.perf_counter() - began
            self._calls += 1
        return action

    def actions(self, observation: Array, m: int) -> Array:
        """Checked actions: (m,) for one observation, (rows, m) for a batch."""
        rows = observation.shape[:-1]
        action = self.act(observation, *rows)
        try:
            array = finite_array(action, "The action")
        except InputError as error:
            raise blame(self.name, error) from None
        # Without its last axis an action is only unambiguous for one input.
        if array.shape not in ((*rows, m), rows if m == 1 else None):
            problem = f"The action must have shape {(*rows, m)}, got {array.shape}."
            raise blame(self.name, InputError(problem))
        return array.reshape(*rows, m)

    def takes_batches(self, system: System, starts: Array) -> bool:
        """True if the agent says so, or if its `predict` answers a batch as it does single rows."""
        declared = getattr(self.agent, "batched", None)
        if declared is not None or not self._predicts:
            return bool(declared)
        rows = np.resize(starts, (system.n + system.m + 2, system.n))
        try:
            alone = [self._first_action(row, system.m) for row in rows]
            return np.allclose(self._first_action(rows, system.m), alone, rtol=1e-4, atol=1e-5)
        except AgentError:
            return False

    def seconds_per_action(self, system: System, starts: Array) -> float:
        """The mean time of a call with one observation, sampled now if scoring made none."""
        if self._calls == 0:
            shape = (1, system.n) if getattr(self.agent, "batched", False) else (system.n,)
            self._first_action(starts[0].reshape(shape), system.m)  # Not timed: it warms up.
            self._seconds, self._calls = 0.0, 0
            while self._calls < _TIMED_CALLS and self._seconds < _TIMED_SECONDS:
                self.act(starts[self._calls % len(starts)].reshape(shape).copy())
        return self._seconds / self._calls

    def _guarded(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            raise blame(self.name, error) from error

    def _first_action(self, observation: Array, m: int) -> Array:
        self.reset()
        return self.actions(observation.copy(), m)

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
