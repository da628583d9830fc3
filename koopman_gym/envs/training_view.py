"""What a learner sees of a plant, and what its actions mean."""

import math
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from koopman_gym.envs.reach import reach
from koopman_gym.systems.scales import usual_inputs
from koopman_gym.systems.system import System
from koopman_gym.values import Array

Lifted = bool | int | Sequence[str]

_LARGEST = 1e30  # Observations are cut off here, well inside float32.
_SAMPLES = 1000  # Of the states within reach, to measure an observable's spread


class TrainingView:
    """An observation is `(observables - centre) / scale`. Actions of -1 to 1 span `limits`.

    `lifted` is False for the state, True for the invariant subspace, a degree, or a list of
    expressions. `limits` are the plant's, unless those are far wider than a controller would go.
    """

    def __init__(self, system: System, lifted: Lifted = False) -> None:
        self.limits = usual_inputs(system)
        self._middle = self.limits.mean(axis=1)
        self._half_width = np.diff(self.limits)[:, 0] / 2
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (system.m,), np.float32)

        distances = system.derived(reach)
        if lifted is False:
            self._lifting = None
            self.observables = system.states
            self.centre = system.target
            self.scale = distances / math.sqrt(3)  # The spread of a uniform distribution
            low, high = self.observe(system.bounds.T)
        else:
            from koopman_gym.envs.lifting import Lifting  # Closure is slow to import.

            self._lifting = Lifting(system, None if lifted is True else lifted)
            self.observables = self._lifting.names
            self.centre = self._lifting(system.target)
            offsets = np.random.default_rng(0).uniform(-distances, distances, (_SAMPLES, system.n))
            points = np.clip(system.target + offsets, *system.bounds.T)
            spread = np.sqrt(np.mean((self._lifting(points) - self.centre) ** 2, axis=0))
            self.scale = np.where(spread > 0, spread, 1.0)
            high = np.full(len(self.scale), _LARGEST, np.float32)
            low = -high
        self.observation_space = gymnasium.spaces.Box(low, high, dtype=np.float32)

    def observe(self, states: Array) -> NDArray[np.float32]:
        """Observations (..., p) of states (..., n)."""
        values = states if self._lifting is None else self._lifting(states)
        scaled: Array = (values - self.centre) / self.scale
        return np.minimum(np.maximum(scaled, -_LARGEST), _LARGEST).astype(np.float32)

    def inputs(self, actions: Any) -> Array:
        """The plant's inputs (..., m) for actions (..., m), which are clipped to [-1, 1]."""
        clipped = np.minimum(np.maximum(np.asarray(actions, dtype=np.float64), -1.0), 1.0)
        return np.asarray(self._middle + self._half_width * clipped)
