"""Runs an agent that needs the whole state on a plant of which only some states are measured."""

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.agent.interface import Agent
from koopman_gym.systems.observer import Belief
from koopman_gym.systems.system import System
from koopman_gym.values import Array, real_array, vector

_NEWTON_STEPS = 4
_NUDGE = 1e-6  # In scales, for slopes
_SOLVED = 0.1  # The share of the motion that may be left


class ObservedAgent(Agent):
    """`act` takes the plain measurement, and estimates the state from all that it has seen and done
    since `reset`. It also takes a whole state, as the System's own environment gives."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent.system)
        assert agent.system.observer is not None
        self.agent, self.caveats, self._observer = agent, agent.caveats, agent.system.observer
        self.reset()

    def reset(self) -> None:
        self.agent.reset()
        self._belief = self._observer.prior(1)
        # The observer estimates the first states. The others remember inputs, so they are known.
        self._known: Array | None = None

    def act(self, observation: ArrayLike) -> Array:
        system, observer = self.system, self._observer
        if real_array(observation, "The observation").shape[-1:] == (system.n,):
            return self.agent.act(observation)
        measured = vector(observation, system.states[: len(observer.noise)], "The measurement")
        with np.errstate(all="ignore"):
            if self._known is None:
                self._known = _at_rest(system, measured)[len(observer.mean) :]
            belief = observer.corrected(self._belief, measured[None])
        if not (np.isfinite(belief.mean).all() and np.isfinite(belief.root).all()):
            belief = observer.corrected(observer.prior(1), measured[None])  # The model ran away.
        action = np.clip(self.agent.act(np.append(belief.mean, self._known)), *system.limits.T)
        self._advance(belief, self._known, action)
        return np.asarray(action)

    def details(self) -> dict[str, Any]:
        return self.agent.details()

    def save(self, folder: str | os.PathLike[str]) -> None:
        self.agent.save(folder)

    def to_c(self, name: str = "control") -> str:
        return self.agent.to_c(name)

    def _advance(self, belief: Belief, known: Array, action: Array) -> None:
        size = belief.mean.shape[1]

        def step(points: Array) -> Array:
            rest = np.broadcast_to(known, (*points.shape[:2], len(known)))
            following = self.system.f(np.dstack([points, rest]), action)
            self._known = following[0, 0, size:]
            return following[..., :size]

        with np.errstate(all="ignore"):
            self._belief = self._observer.advanced(belief, step)

    def __getattr__(self, name: str) -> Any:
        if name in ("agent", "batched"):  # Its memory is of one episode, so it takes no batches.
            raise AttributeError(name)
        return getattr(self.agent, name)

    def __str__(self) -> str:
        return str(self.agent)


def _at_rest(system: System, measured: Array) -> Array:
    """The state in which the plant would rest with these readings; if there is none, the target's.

    A run's past is unknown, and any other would tell the model of a motion that is not there.
    """
    n, sizes = len(measured), np.append(system.scales.states, system.scales.inputs)
    first = np.concatenate([measured, system.target[n:], system.holding_input])
    nudges = _NUDGE * np.diag(sizes)[n:]

    def motion(points: Array) -> Array:
        x, u = np.split(points, [system.n], axis=-1)
        return np.asarray(np.nan_to_num((system.f(x, u) - x) / sizes[: system.n]).clip(-1e9, 1e9))

    point = first
    for _ in range(_NEWTON_STEPS):
        slopes = motion(point + nudges) - motion(point)
        point = point - np.linalg.lstsq(slopes.T, motion(point), rcond=1e-7)[0] @ nudges
    left, before = (np.linalg.norm(motion(one)) for one in (point, first))
    return (point if np.isfinite(point).all() and left < _SOLVED * before else first)[: system.n]
