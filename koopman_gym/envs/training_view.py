"""What a learner sees of a plant, and what its actions mean."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from koopman_gym.envs.reach import reach
from koopman_gym.systems.scales import usual_inputs
from koopman_gym.systems.system import System
from koopman_gym.values import Array, unmasked

Lifted = bool | int | Sequence[str]

_LARGEST = 1e30  # Observations are cut off here, well inside float32.
_SAMPLES = 1000  # Of the states within reach, to measure an observable's spread


class TrainingView:
    """An observation is `(observables - centre) / scale`. Actions of -1 to 1 span `limits`.

    `lifted` is False for the state (an angle as its cosine and sine), True for the invariant
    subspace, a degree, or a list of expressions. `limits` are the plant's, unless those are far
    wider than a controller would go.
    """

    def __init__(self, system: System, lifted: Lifted = False) -> None:
        self.limits = usual_inputs(system)
        self._middle = self.limits.mean(axis=1)
        self._half_width = np.diff(self.limits)[:, 0] / 2
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (system.m,), np.float32)

        self._lifting: Callable[[Array], Array] | None
        distances = system.derived(reach)
        if lifted is False:
            # An angle takes two places.
            self._columns = np.repeat(np.arange(system.n), 1 + system.angle)
            is_angle = system.angle[self._columns]
            self._sines = np.flatnonzero(np.diff(self._columns) == 0) + 1
            self._lifting = self._with_cosines if is_angle.any() else None
            self.observables = tuple(
                text
                for name, angle in zip(system.states, system.angle, strict=True)
                for text in ((f"cos({name})", f"sin({name})") if angle else (name,))
            )
            self.centre = np.where(is_angle, 0.0, system.target[self._columns])
            uniform_spread = distances[self._columns] / math.sqrt(3)
            self.scale = np.where(is_angle, 1.0, uniform_spread)
            low, high = np.where(is_angle, [[-1], [1]], self.observe(system.bounds.T)).astype(
                np.float32
            )
        else:
            from koopman_gym.envs.lifting import Lifting  # Closure is slow to import.

            lifting = Lifting(system, None if lifted is True else lifted)
            self._lifting, self.observables = lifting, lifting.names
            self.centre = self._lifting(system.target)
            offsets = np.random.default_rng(0).uniform(-distances, distances, (_SAMPLES, system.n))
            points = np.clip(system.target + offsets, *system.observation_box.T)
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

    def _with_cosines(self, states: Array) -> Array:
        values = np.asarray(states)[..., self._columns]
        angles = values[..., self._sines]
        values[..., self._sines - 1], values[..., self._sines] = np.cos(angles), np.sin(angles)
        return values

    def inputs(self, actions: Any) -> Array:
        """The plant's inputs (..., m) for actions (..., m), which are clipped to [-1, 1]."""
        clipped = np.minimum(np.maximum(np.asarray(unmasked(actions), dtype=np.float64), -1.0), 1.0)
        return np.asarray(self._middle + self._half_width * clipped)
