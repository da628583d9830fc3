"""The base of named agents: a policy, with `act`, `reset` and `predict` to drive it."""

import math
import os
import warnings
from abc import ABC
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.adapters.models import FunctionPolicy
from koopman_gym.adapters.sb3_predict import FirstStep, RowMemories, starting_rows, step_rows
from koopman_gym.adapters.wrappers.stack import is_training
from koopman_gym.agent.attribute_memory import AttributePolicy
from koopman_gym.agent.c_function import c_function
from koopman_gym.agent.folder import write_law
from koopman_gym.envs.training_view import CONVERTING
from koopman_gym.errors import DesignError
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.policy import Policy
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.systems.lookup import system_of
from koopman_gym.systems.system import System
from koopman_gym.values import Array, finite_array, real_array, vector

USE_THE_VIEW = (
    "It works in the plant's units, but a training id's observations and actions are scaled. "
    "To act on those, use env.unwrapped.view.policy(agent)."
)


class Agent(ABC):  # noqa: B024
    """A controller designed for one environment.

    A subclass designs in `__init__`. It then calls `set_policy`; or it defines `act`, and `reset`
    if it keeps a memory in its attributes.

    Attributes:
        system: The environment's System.
        law: Set when the action is a function of the state alone; it is then scored compiled.
        caveats: What of the task it cannot honour. Each is shown beside its score.
    """

    law: FeedbackLaw | None = None
    caveats: tuple[str, ...] = ()
    # The prefix keeps these clear of a subclass's own attributes.
    _agent_policy: Policy | None = None
    _agent_memory: tuple[Any, ...] = ()  # Of the episode that `act` is in; empty before it begins
    _agent_state: RowMemories | None = None  # What `predict` last gave for that episode
    _agent_from_training_id = False

    def __init__(self, env: object) -> None:
        self.system = system_of(env)
        note_training_id(self, env)

    def set_policy(self, policy: Policy) -> None:
        """Act by `policy.step(memory, state) -> (memory, action)`, from `policy.first_memory()`.

        The state is finite and of shape (n,). `step` leaves the memory that it is given as it was.
        """
        self._agent_policy, self._agent_memory = policy, ()

    def act(self, observation: ArrayLike) -> Array:
        """The action (m,) for one observation (n,)."""
        if self._agent_from_training_id:
            _warn_of_units(self)
        policy = self._stated_policy()
        if policy is None:
            raise DesignError(f"{type(self).__name__} must define act, or call set_policy.")
        state = self.checked_state(observation)
        (memory,) = self._agent_memory or (policy.first_memory(),)
        memory, action = policy.step(memory, state)
        self._agent_memory = (memory,)
        return np.asarray(action, dtype=np.float64)

    def reset(self) -> None:
        """Called before each episode."""
        self._agent_memory = ()

    def __call__(self, observation: ArrayLike) -> Array:
        return self.act(observation)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """stable-baselines3's interface, for one observation or a batch.

        Each row is another episode, whose memory is in the `state` that is returned and handed
        back. Without a state, one observation goes on with `act`'s episode, and each row of a
        batch is the first of an episode.
        """
        observations = real_array(observation, "The observation")
        has_reset = _overrides(self, "reset")
        if getattr(self, "batched", None) is True and not has_reset:
            return self.act(observations), state
        is_batch = observations.ndim >= 2
        rows = observations if is_batch else observations[None]
        starting = starting_rows(episode_start, len(rows))
        given = state if isinstance(state, RowMemories) else None
        if len(rows) == 1 and (starting[0] or given is None or given is self._agent_state):
            actions, state = _in_own_episode(self, rows[0], starting[0])
        elif given is None and not all(starting):
            actions, state = _first_steps(self, finite_array(rows, "The observation"))
        else:
            _warn_of_units(self)
            policy = self._whole_policy() or AttributePolicy(self, has_reset)
            rows = finite_array(rows, "The observation")
            actions, state = step_rows(policy, rows, given, starting)
        if not is_batch:
            return actions[0], state
        batch = np.empty((len(rows), self.system.m))
        for row, action in zip(batch, actions, strict=True):
            row[:] = action
        return batch, state

    def checked_state(self, observation: ArrayLike) -> Array:
        """The observation as a state (n,), or an InputError that says what is wrong with it."""
        if (
            type(observation) is np.ndarray
            and observation.shape == (self.system.n,)
            and observation.dtype.kind == "f"
            and math.isfinite(sum(observation.tolist()))
        ):
            return observation
        return vector(observation, self.system.states, "The observation")

    def details(self) -> dict[str, Any]:
        """Facts to show beside the score: JSON-ready numbers and text."""
        return {}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a folder of plain data, which stands wherever an agent's name may."""
        write_law(Path(folder), self.system, self._whole_law(), self.details(), self.caveats)

    def to_c(self, name: str = "control") -> str:
        """The source of `void name(const double x[n], long step, double u[m])`, in C99."""
        law, details = self._whole_law(), self.details()
        notes = [*self.caveats, *(details[key] for key in ("warning", "note") if key in details)]
        if self.system.observer is not None:
            measured = ", ".join(self.system.states[: len(self.system.observer.noise)])
            notes.append(
                f"The C function needs the whole state, and has no observer. Of x, only {measured} "
                "can be measured: keep or estimate the rest yourself."
            )
            warnings.warn(notes[-1], RuntimeWarning, stacklevel=2)
        return c_function(self.system, law, name, notes)

    def _stated_policy(self) -> Policy | None:
        """The policy that `Agent.act` drives."""
        return self._agent_policy

    def _whole_policy(self) -> Policy | None:
        """That policy behind `checked_state`, if it is all that the agent does."""
        policy = self._stated_policy()
        if policy is None or _overrides(self, "act", "reset", "__call__"):
            return None
        return CheckedPolicy(self.checked_state, policy)

    def _whole_law(self) -> FeedbackLaw:
        """The law that, once clipped, is all that `act` does."""
        raise DesignError(
            f"{type(self).__name__} acts by more than a law that compiles, so it cannot be saved "
            "or written in C. Use lqr, kooc, koopman-hjb or a trained agent."
        )


class FeedbackAgent(Agent):
    """An agent whose action is its `law`, clipped to the limits."""

    law: FeedbackLaw

    def _stated_policy(self) -> Policy:
        return self._agent_policy or _ClippedLaw(self.law, self.system)

    def _whole_law(self) -> FeedbackLaw:
        does_more = _overrides(self, "act") or self._agent_policy or self.law.memory
        return super()._whole_law() if does_more else self.law


class CheckedPolicy(NamedTuple):
    check: Callable[[Any], Array]
    policy: Policy

    def first_memory(self) -> Any:
        return self.policy.first_memory()

    def step(self, memory: Any, observation: Any) -> tuple[Any, Any]:
        return self.policy.step(memory, self.check(observation))


class _ClippedLaw:
    def __init__(self, law: FeedbackLaw, system: System) -> None:
        self._law, self._system = law, system

    def first_memory(self) -> Any:
        return self._law.first_memory()

    def step(self, memory: Any, state: Array) -> tuple[Any, Array]:
        memory, action = self._law.step(memory, state.tolist())
        return memory, np.array(self._system.derived(Stepper).clip(action))


def policy_of(agent: Agent) -> Policy:
    """All that the agent does. With its own `act` or `reset`, it runs one episode at a time."""
    return agent._whole_policy() or FunctionPolicy(agent, agent)


def states_its_policy(agent: object) -> bool:
    """Whether it is an Agent with no `act` or `reset` of its own, which may do anything."""
    return isinstance(agent, Agent) and agent._whole_policy() is not None


def clears_its_memory(agent: object) -> bool:
    """Whether it is an Agent that says how: by a policy, or by a `reset` of its own."""
    return isinstance(agent, Agent) and (states_its_policy(agent) or _overrides(agent, "reset"))


def law_on(agent: object, system: System) -> FeedbackLaw | None:
    """The agent's law, if that, clipped to this plant's limits, is all that the agent does."""
    if not (isinstance(agent, FeedbackAgent) and states_its_policy(agent)):
        return None
    fits = agent.system.n == system.n and np.array_equal(agent.system.limits, system.limits)
    return agent.law if fits and agent._agent_policy is None else None


def note_training_id(agent: Agent, env: object) -> None:
    if is_training(env):
        agent._agent_from_training_id = True


def _warn_of_units(agent: Agent) -> None:
    if agent._agent_from_training_id and not CONVERTING.get() and states_its_policy(agent):
        warnings.warn(
            f"This agent was made from a training id. {USE_THE_VIEW} If you give it the plant's "
            "own states, make it from env.unwrapped.system.",
            RuntimeWarning,
            stacklevel=3,
        )


def _overrides(agent: Agent, *methods: str) -> bool:
    """Whether its class, or the agent itself, has one of these in place of Agent's."""
    for name in methods:
        if getattr(getattr(agent, name), "__func__", None) is not getattr(Agent, name):
            return True
    return False


def _in_own_episode(agent: Agent, observation: Array, starts: bool) -> tuple[list[Array], Any]:
    if starts:
        agent.reset()
    action = agent.act(observation)
    if not (agent._agent_memory or _overrides(agent, "reset")):
        return [action], None  # It has no memory.
    # A memory in attributes is not copied here, so such a state serves only while it is the latest.
    agent._agent_state = RowMemories(agent._agent_memory if states_its_policy(agent) else ())
    return [action], agent._agent_state


def _first_steps(agent: Agent, observations: Array) -> tuple[list[Array], RowMemories]:
    """The rows may be a whole grid of states, so no memory is kept for each."""
    actions = []
    for observation in observations:
        agent.reset()
        actions.append(np.array(agent.act(observation.copy())))
    return actions, RowMemories(tuple(map(FirstStep, observations)))
