"""Any kind of agent as one Policy, which is timed, and blamed by name when it fails."""

import itertools
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from koopman_gym.adapters.models import FunctionPolicy, blame, model_policy
from koopman_gym.adapters.nested import arrays_in, copied, stacked
from koopman_gym.adapters.torch_module import untracked
from koopman_gym.agent.interface import Agent, policy_of
from koopman_gym.errors import AgentError, InputError
from koopman_gym.simulation.policy import Policy
from koopman_gym.values import Array, finite_array

Shape = tuple[int, ...]

_TIMED_CALLS = 100  # Enough to average out the clock's resolution.
_TIMED_SECONDS = 0.02  # A slow agent needs fewer calls, and should not hold up its score.
_FEWEST_ROWS = 3  # Of a batch that tells whether a model takes batches


class ScoredAgent:
    """An agent in any form that `evaluate` takes, ready to act.

    If it is a method of an Agent, that is its `owner`, whose `reset` serves for it.
    """

    def __init__(self, agent: Any, name: str | None = None, design_seconds: float = 0.0) -> None:
        self.agent, self.design_seconds = agent, design_seconds
        self.is_named = name is not None
        self.name = name or str(getattr(agent, "__name__", type(agent).__name__))
        owner = getattr(agent, "__self__", None)
        self.owner = owner if isinstance(owner, Agent) else None
        model_policy(agent, batched=False)  # Refuses what is no agent.


class ScoredPolicy:
    """The agent, for single observations or for batches.

    An action is checked if it is to be real numbers of some `shape`.
    """

    def __init__(self, scored: ScoredAgent, shape: Shape | None, batched: bool = False) -> None:
        self._name, self._shape, self._batched = scored.name, shape, batched
        agent = scored.agent
        self._stacks = not batched and bool(getattr(agent, "batched", False))
        if isinstance(agent, Agent):
            self._policy = policy_of(agent)
        elif scored.owner is not None:
            self._policy = FunctionPolicy(scored.owner, agent)
        else:
            self._policy = model_policy(agent, batched or self._stacks)
        self.seconds, self.calls = 0.0, 0

    def first_memory(self) -> Any:
        try:
            return self._policy.first_memory()
        except Exception as error:
            raise blame(self._name, error) from error

    def step(self, memory: Any, observation: Any) -> tuple[Any, Any]:
        if self._stacks:
            memory, actions = self._step(memory, stacked([observation]), (1,))
            return memory, actions[0]
        rows = arrays_in(observation)[0].shape[:1] if self._batched else ()
        return self._step(memory, observation, rows)

    def _step(self, memory: Any, observation: Any, rows: Shape) -> tuple[Any, Any]:
        try:
            began = time.perf_counter()
            memory, action = self._policy.step(memory, observation)
            self.seconds += time.perf_counter() - began
            self.calls += 1
            action = action if type(action) is np.ndarray else untracked(action)
            return memory, action if self._shape is None else _checked(action, rows, self._shape)
        except Exception as error:
            raise blame(self._name, error) from error


def replayed(policy: Policy, observations: Iterable[Any]) -> Iterator[Any]:
    """The actions in an episode with these observations, which the policy cannot change."""
    memory = policy.first_memory()
    for observation in observations:
        memory, action = policy.step(memory, copied(observation))
        yield action


def takes_batches(single: ScoredPolicy, batched: ScoredPolicy, observations: Sequence[Any]) -> bool:
    """Whether the rows of a batch get the answers that they get alone.

    It takes a second step to show that their memories are apart.
    """
    try:
        (action,) = replayed(single, observations[:1])
        # No axis is as long as the batch, so that the model cannot mix the axes up unseen.
        sizes = {size for array in arrays_in((observations[0], action)) for size in array.shape}
        count = next(size for size in itertools.count(_FEWEST_ROWS) if size not in sizes)
        rows = list(itertools.islice(itertools.cycle(observations), count + 1))
        alone = [list(replayed(single, pair)) for pair in itertools.pairwise(rows)]
        together = stacked(list(replayed(batched, [stacked(rows[:-1]), stacked(rows[1:])])))
    except AgentError:
        return False
    expected = np.swapaxes(alone, 0, 1)
    is_alike = np.shape(together) == expected.shape
    return is_alike and np.allclose(together, expected, rtol=1e-4, atol=1e-5)


def seconds_per_action(policy: ScoredPolicy, observations: Sequence[Any]) -> float:
    """The mean time of a call, sampled now if the policy has made none."""
    if policy.calls == 0:
        actions = replayed(policy, itertools.cycle(observations))
        next(actions)  # Not timed: it warms up.
        policy.seconds, policy.calls = 0.0, 0
        while policy.calls < _TIMED_CALLS and policy.seconds < _TIMED_SECONDS:
            next(actions)
    return policy.seconds / policy.calls


def _checked(action: Any, rows: Shape, shape: Shape) -> Array:
    array, wanted = finite_array(action, "The action"), rows + shape
    if array.shape == wanted:
        return array
    is_one_row = not rows and array.shape == (1, *shape)
    # Without its last axis an action is only unambiguous for one input.
    is_one_input = shape == (1,) and array.shape == rows
    if not (is_one_row or is_one_input):
        raise InputError(f"The action must have shape {wanted}, got {array.shape}.")
    return array.reshape(wanted)
