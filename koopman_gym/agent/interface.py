"""The base of named agents."""

import math
import os
import warnings
from abc import ABC
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.agent.c_function import c_function
from koopman_gym.agent.folder import write_law
from koopman_gym.errors import DesignError
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.policy import Policy
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.systems.lookup import system_of
from koopman_gym.values import Array, real_array, vector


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
    _agent_memory: tuple[Any, ...] = ()  # Empty until an episode's first action

    def __init__(self, env: object) -> None:
        self.system = system_of(env)

    def set_policy(self, policy: Policy) -> None:
        """Act by `policy.step(memory, state) -> (memory, action)`, from `policy.first_memory()`.

        The state is finite and of shape (n,). `step` leaves the memory that it is given as it was.
        """
        self._agent_policy, self._agent_memory = policy, ()

    def act(self, observation: ArrayLike) -> Array:
        """The action (m,) for one observation (n,)."""
        policy, state = self._agent_policy, self.checked_state(observation)
        if policy is None:
            raise DesignError(f"{type(self).__name__} must define act, or call set_policy.")
        (memory,) = self._agent_memory or (policy.first_memory(),)
        memory, action = policy.step(memory, state)
        self._agent_memory = (memory,)
        return action  # type: ignore[no-any-return]

    def reset(self) -> None:
        """Called before each episode."""
        self._agent_memory = ()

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

    def _whole_law(self) -> FeedbackLaw:
        """The law that, once clipped, is all that `act` does."""
        raise DesignError(
            f"{type(self).__name__} acts by more than a law that compiles, so it cannot be saved "
            "or written in C. Use lqr, kooc, koopman-hjb or a trained agent."
        )

    def __call__(self, observation: ArrayLike) -> Array:
        return self.act(observation)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """stable-baselines3's interface, for one observation or a batch."""
        observations = real_array(observation, "The observation")
        starting = episode_start is not None and bool(np.any(episode_start))
        if observations.ndim < 2:
            if starting:
                self.reset()
            return self.act(observations), state
        # An agent's memory is of one episode, so it cannot carry over between a batch's rows.
        fresh = len(observations) > 1 or starting
        actions = np.empty((len(observations), self.system.m))
        for action, row in zip(actions, observations, strict=True):
            if fresh:
                self.reset()
            action[:] = self.act(row)
        return actions, state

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


class FeedbackAgent(Agent):
    """An agent whose action is its `law`, clipped to the limits."""

    law: FeedbackLaw
    _elapsed = 0  # Steps of this episode, for a law that depends on them

    def reset(self) -> None:
        self._elapsed = 0

    def act(self, observation: ArrayLike) -> Array:
        action = self.law.function(self.checked_state(observation).tolist(), self._elapsed)
        self._elapsed += 1
        return np.array(self.system.derived(Stepper).clip(action))

    def _whole_law(self) -> FeedbackLaw:
        return self.law if type(self).act is FeedbackAgent.act else super()._whole_law()
