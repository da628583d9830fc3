"""An observer in front of a policy that needs the whole state, where only some is measured."""

import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.agent.interface import Agent, InFront, policy_of
from koopman_gym.estimation.kalman import Belief
from koopman_gym.estimation.observer import ObserverFilter
from koopman_gym.simulation.policy import Policy
from koopman_gym.systems.newton import find_roots
from koopman_gym.systems.system import System
from koopman_gym.values import Array, real_array, vector

_SOLVED = 0.1  # The share of the motion that may be left


class ObserverMemory(NamedTuple):
    """`belief` is of the first states, and None before any reading. The other states remember
    inputs, so they are `known`."""

    policy: Any
    belief: Belief | None = None
    known: Array | None = None


class ObservedPolicy:
    """A policy of the readings: `policy`, on the estimate of the System's observer."""

    def __init__(self, policy: Policy, system: System) -> None:
        assert system.observer is not None
        self.policy, self._system, self._observer = policy, system, ObserverFilter(system.observer)

    def first_memory(self) -> ObserverMemory:
        return ObserverMemory(self.policy.first_memory())

    def step(self, memory: ObserverMemory, readings: Array) -> tuple[ObserverMemory, Array]:
        with np.errstate(all="ignore"):
            belief, known = self._corrected(memory, readings)
        own, action = self.policy.step(memory.policy, np.append(belief.mean, known))
        action = np.asarray(np.clip(action, *self._system.limits.T))
        with np.errstate(all="ignore"):
            return ObserverMemory(own, *self._advanced(belief, known, action)), action

    def _corrected(self, memory: ObserverMemory, readings: Array) -> tuple[Belief, Array]:
        observer, (_, belief, known) = self._observer, memory
        if belief is None or known is None:
            belief = observer.prior(1)
            known = _at_rest(self._system, readings)[belief.mean.shape[1] :]
        belief = observer.corrected(belief, readings[None])
        if not (np.isfinite(belief.mean).all() and np.isfinite(belief.root).all()):
            belief = observer.corrected(observer.prior(1), readings[None])  # The model ran away.
        return belief, known

    def _advanced(self, belief: Belief, known: Array, action: Array) -> tuple[Belief, Array]:
        size, following = belief.mean.shape[1], known

        def step(points: Array) -> Array:
            nonlocal following
            rest = np.broadcast_to(known, (*points.shape[:2], len(known)))
            states = self._system.f(np.dstack([points, rest]), action)
            following = states[0, 0, size:]
            return states[..., :size]

        return self._observer.advanced(belief, step), following


class _ReadingsOrState(ObservedPolicy):
    """A caller of `act` may give either, and does not say which."""

    def step(self, memory: ObserverMemory, observation: Array) -> tuple[ObserverMemory, Array]:
        if len(observation) != self._system.n:
            return super().step(memory, observation)
        own, action = self.policy.step(memory.policy, observation)
        return memory._replace(policy=own), action


class ObservedAgent(InFront):
    """`act` takes the plain measurement, and estimates the state from all that it has seen and done
    since `reset`. It also takes a whole state, as the System's own environment gives."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent.system, agent)
        assert agent.system.observer is not None
        self._measured = agent.system.states[: len(agent.system.observer.noise)]

    def doubts_on(self, plant: System) -> list[str]:
        """Of a score, in which the agent is given this plant's states."""
        whole, given = self.system.states, plant.readings
        if given == whole or len(given) != len(whole) or len(given) == len(self._measured):
            return []
        return [
            f"It took the states of {plant.name}, ({', '.join(given)}), for its model's, "
            f"({', '.join(whole)}). If they differ, give the plant `sensors` for the readings "
            f"({', '.join(self._measured)})."
        ]

    def reset(self) -> None:
        super().reset()
        self.agent.reset()

    def checked_state(self, observation: ArrayLike) -> Array:
        if real_array(observation, "The observation").shape[-1:] == (self.system.n,):
            return super().checked_state(observation)
        return vector(observation, self._measured, "The measurement")

    def save(self, folder: str | os.PathLike[str]) -> None:
        self.agent.save(folder)

    def to_c(self, name: str = "control") -> str:
        return self.agent.to_c(name)

    def _stated_policy(self) -> Policy:
        return _ReadingsOrState(policy_of(self.agent), self.system)

    def _does_more(self) -> bool:
        return self.agent._does_more()

    def _takes(self) -> list[tuple[str, ...]]:
        return [self._measured, self.system.states]


def _at_rest(system: System, measured: Array) -> Array:
    """The state in which the plant would rest with these readings; if there is none, the target's.

    A run's past is unknown, and any other would tell the model of a motion that is not there.
    """
    first = np.concatenate([measured, system.target[len(measured) :], system.holding_input])
    box = np.tile([-np.inf, np.inf], (len(first), 1))
    box[: len(measured)] = measured[:, None]
    sizes = np.append(system.scales.states, system.scales.inputs)
    (point,), _ = find_roots(system.plant.motion, first[None], box, sizes)
    # With more sensors than inputs, noise alone leaves a little motion.
    motions = system.plant.motion(np.array([point, first])) / system.scales.states
    left, before = np.linalg.norm(motions, axis=1)
    return np.asarray(point if left < _SOLVED * before else first)[: system.n]
