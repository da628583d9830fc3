"""The base of named agents. An agent is one policy, which `act`, `reset` and `predict` drive.

A subclass that has its own `act` or `reset` is a policy too: its memory is its attributes.
"""

import copy
import math
import os
import warnings
from abc import ABC
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.adapters.models import FunctionPolicy
from koopman_gym.adapters.sb3_predict import RowMemories, starting_rows, step_rows
from koopman_gym.adapters.wrappers.stack import is_training
from koopman_gym.agent.attribute_memory import AttributePolicy
from koopman_gym.agent.c_function import CLaw
from koopman_gym.agent.folder import write_law
from koopman_gym.compiler.c_code import DOUBLE, FLOAT
from koopman_gym.envs.training_view import CONVERTING
from koopman_gym.errors import DesignError
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.policy import Policy
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.systems.lookup import system_of
from koopman_gym.systems.system import System
from koopman_gym.values import Array, finite_array, vector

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
        acts_on: What a subclass's policy takes. Unless that is the readings, `make_agent` designs
            it as if nothing were hidden, and puts an estimator in front where something is.
    """

    law: FeedbackLaw | None = None
    caveats: tuple[str, ...] = ()
    acts_on: Literal["readings", "state", "state and parameters"] = "readings"
    batched = False  # True if `act` also takes a batch
    # The prefix keeps these clear of a subclass's own attributes.
    _agent_policy: Policy | None = None
    _agent_memory: tuple[Any, ...] = ()  # Of the episode that `act` is in; empty before it begins
    _agent_state: RowMemories | None = None  # What `predict` last gave for that episode
    _agent_from_training_id = False
    _batch_has_memory = False  # True if its policy takes batches, and remembers each row
    _needs_no_observer = False  # True if, of an identified state, it uses only what is measured

    def __init__(self, env: object) -> None:
        self.system = system_of(env)
        self._agent_from_training_id |= is_training(env)
        if self.acts_on != "readings" and self.system.is_hidden:
            raise DesignError(
                f"{type(self).__name__} acts on the {self.acts_on}, and {self.system.name} has "
                "sensors or drawn parameters. Use make_agent, which adds an estimator, or design "
                "it for system.nominal."
            )

    def set_policy(self, policy: Policy) -> None:
        """Act by `policy.step(memory, state) -> (memory, action)`, from `policy.first_memory()`.

        The state is finite and of shape (n,). `step` leaves the memory that it is given as it was.
        """
        self._agent_policy, self._agent_memory = policy, ()

    def act(self, observation: ArrayLike) -> Array:
        """The action (m,) for one observation (n,)."""
        _warn_of_units(self)
        policy, state = self._stated_policy(), self.checked_state(observation)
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
        observations = finite_array(observation, "The observation")
        if self.batched is True and not (self._batch_has_memory or overrides(self, "reset")):
            return self.act(observations), state
        rows = observations if observations.ndim >= 2 else observations[None]
        starting = starting_rows(episode_start, len(rows))
        if all(starting) or not isinstance(state, RowMemories):
            state = None
        if len(rows) == 1 and state in (None, self._agent_state):
            actions, state = _by_act(self, rows, starts=starting[0])
        elif state is None and not all(starting):
            actions, state = _by_act(self, rows, starts=True)
        else:
            actions, state = _by_rows(self, rows, state, starting)
        if observations.ndim < 2:
            return actions[0], state
        batch = np.empty((len(rows), self.system.m))
        for row, action in zip(batch, actions, strict=True):
            row[:] = action
        return batch, state

    def checked_state(self, observation: ArrayLike) -> Array:
        """The observation as a state (n,), or as the sensors' readings; or else an InputError."""
        if (
            type(observation) is np.ndarray
            and observation.shape == (len(self.system.readings),)
            and observation.dtype.kind == "f"
            and math.isfinite(sum(observation.tolist()))
        ):
            return observation
        return vector(observation, self.system.readings, "The observation")

    def details(self) -> dict[str, Any]:
        """Facts to show beside the score: JSON-ready numbers and text."""
        return {}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a folder of plain data, which stands wherever an agent's name may."""
        later = {"needs_no_observer": True} if self._needs_no_observer else {}
        law = self._whole_law()
        write_law(Path(folder), self.system, law, self.details(), self.caveats, later)

    def to_c(self, name: str = "control", float32: bool = False) -> str:
        """The source of `void name(const double x[n], long step, double u[m])`, in C99.

        With an estimator or an integrator it is `void name_reset(name_memory *memory)` and
        `void name(name_memory *memory, const double y[p], double u[m])`. With `float32`, every
        double is a float.
        """
        exported = self._c_law()
        for doubt in exported.doubts:
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        return exported.source(name, FLOAT if float32 else DOUBLE)

    def _c_law(self) -> CLaw:
        system, law, doubts = self.system, self._whole_law(), list[str]()
        if system.observer and not system.sensors.declared:
            doubts.append(
                "The C function needs the whole state, and has no observer. Of x, only "
                f"{', '.join(system.observer.readings(system.states))} can be measured: keep or "
                "estimate the rest yourself."
            )
        return CLaw(system, law, system.readings, self._c_notes(), doubts)

    def _c_notes(self) -> list[str]:
        details = self.details()
        return [*self.caveats, *(details[key] for key in ("warning", "note") if key in details)]

    def _takes(self) -> list[tuple[str, ...]]:
        """The names in each kind of observation that it can act on."""
        return [self.system.readings]

    def _doubts_on(self, plant: System) -> list[str]:
        """Of a score on this plant."""
        return []

    def _cautious_policy(self) -> Policy | None:
        """Its policy for a whole Estimate, if it can make use of the uncertainty."""
        return None

    def _scored_law(self) -> FeedbackLaw | None:
        """The law that, once clipped, is all that its policy does, if there is one."""
        return None

    def _stated_policy(self) -> Policy:
        """The policy that `Agent.act` drives."""
        if self._agent_policy is None:
            raise DesignError(f"{type(self).__name__} must define act, or call set_policy.")
        return self._agent_policy

    def _does_more(self) -> bool:
        """Whether it has code of its own around that policy, or in place of it."""
        return overrides(self, "act", "reset", "__call__")

    def _whole_law(self) -> FeedbackLaw:
        """The law that, once clipped, is all that `act` does."""
        raise DesignError(
            f"{type(self).__name__} acts by more than a law that compiles, so it cannot be saved "
            "or written in C. Use lqr, pid, kooc, koopman-hjb or a trained agent."
        )


class FeedbackAgent(Agent):
    """An agent whose action is its `law`, clipped to the limits."""

    law: FeedbackLaw

    def _stated_policy(self) -> Policy:
        return self._agent_policy or _ClippedLaw(self)

    def _whole_law(self) -> FeedbackLaw:
        is_more = overrides(self, "act") or self._agent_policy
        return super()._whole_law() if is_more else self.law

    def _scored_law(self) -> FeedbackLaw | None:
        return None if self._agent_policy else self.law


class _ClippedLaw(NamedTuple):
    agent: FeedbackAgent

    def first_memory(self) -> Any:
        return self.agent.law.first_memory()

    def step(self, memory: Any, state: Array) -> tuple[Any, Array]:
        memory, action = self.agent.law.step(memory, state.tolist())
        return memory, np.array(self.agent.system.derived(Stepper).clip(action))


class _Stated(NamedTuple):
    """What `Agent.act` does, on a memory that the driver keeps."""

    agent: Agent

    def first_memory(self) -> Any:
        return self.agent._stated_policy().first_memory()

    def step(self, memory: Any, observation: Any) -> tuple[Any, Any]:
        return self.agent._stated_policy().step(memory, self.agent.checked_state(observation))


def policy_of(agent: Agent) -> Policy:
    """All that the agent does. One that does more than its policy runs one episode at a time."""
    return FunctionPolicy(agent, agent) if agent._does_more() else _Stated(agent)


def law_on(agent: object, system: System) -> FeedbackLaw | None:
    """The agent's law, if that, clipped to this plant's limits, is all that the agent does."""
    if not isinstance(agent, Agent) or agent._does_more():
        return None
    own = agent.system
    fits = len(own.readings) == len(system.readings) and np.array_equal(own.limits, system.limits)
    return agent._scored_law() if fits else None


def overrides(agent: Agent, *methods: str) -> bool:
    """Whether its class, or the agent itself, has one of these in place of Agent's."""
    for name in methods:
        if getattr(getattr(agent, name), "__func__", None) is not getattr(Agent, name):
            return True
    return False


def _by_act(agent: Agent, rows: Array, starts: bool) -> tuple[list[Array], RowMemories | None]:
    """In the agent's own episode, so that a subclass's records go on and nothing is copied."""
    actions = []
    for observation in rows.copy():
        if starts:
            agent.reset()
        actions.append(copy.copy(agent.act(observation)))  # It may reuse its array.
    if not (agent._agent_memory or overrides(agent, "reset")):
        return actions, None  # It has no memory.
    if len(rows) != 1:
        return actions, RowMemories(first_observations=rows)
    agent._agent_state = RowMemories(() if agent._does_more() else agent._agent_memory)
    return actions, agent._agent_state


def _by_rows(
    agent: Agent, rows: Array, state: RowMemories | None, starting: list[bool]
) -> tuple[list[Array], RowMemories]:
    _warn_of_units(agent)
    if not agent._does_more():
        return step_rows(_Stated(agent), rows, state, starting)
    policy = AttributePolicy(agent)
    if state is None and len(rows) > 1:
        policy.warn_if_shared(rows[0])
    return step_rows(policy, rows, state, starting)


def _warn_of_units(agent: Agent) -> None:
    if agent._agent_from_training_id and not CONVERTING.get() and not agent._does_more():
        warnings.warn(
            f"This agent was made from a training id. {USE_THE_VIEW} If you give it the plant's "
            "own states, make it from env.unwrapped.system.",
            RuntimeWarning,
            stacklevel=3,
        )
