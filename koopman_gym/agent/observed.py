"""Runs an agent that needs the whole state on a plant of which only some states are measured."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.agent.interface import Agent
from koopman_gym.systems.observer import Belief
from koopman_gym.values import Array, real_array, vector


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
        self._known = self.system.target[len(self._observer.mean) :]

    def act(self, observation: ArrayLike) -> Array:
        system, observer = self.system, self._observer
        if real_array(observation, "The observation").shape[-1:] == (system.n,):
            return self.agent.act(observation)
        measured = vector(observation, system.states[: len(observer.noise)], "The measurement")
        with np.errstate(all="ignore"):
            belief = observer.corrected(self._belief, measured[None])
        if not (np.isfinite(belief.mean).all() and np.isfinite(belief.root).all()):
            belief = observer.corrected(observer.prior(1), measured[None])  # The model ran away.
        action = np.clip(self.agent.act(np.append(belief.mean, self._known)), *system.limits.T)
        self._advance(belief, action)
        return np.asarray(action)

    def details(self) -> dict[str, Any]:
        return self.agent.details()

    def _advance(self, belief: Belief, action: Array) -> None:
        known, size = self._known, belief.mean.shape[1]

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
