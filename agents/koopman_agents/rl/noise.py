"""Exploration noise for all sub-environments at once. It needs stable-baselines3 to import."""

from collections.abc import Iterable

import numpy as np
from stable_baselines3.common.noise import VectorizedActionNoise

from koopman_agents.arrays import Array


class CorrelatedNoise(VectorizedActionNoise):
    """Ornstein-Uhlenbeck noise, whose `deviation` and `correlation` may change as it runs."""

    def __init__(self, n_envs: int, inputs: int, deviation: float, correlation: float) -> None:
        self.n_envs, self.deviation, self.correlation = n_envs, deviation, correlation
        self._state = np.zeros((n_envs, inputs))

    def __call__(self) -> Array:
        fresh = np.sqrt(1 - self.correlation**2) * np.random.normal(size=self._state.shape)  # noqa: NPY002  The model seeds it.
        self._state = self.correlation * self._state + fresh
        return np.asarray(self.deviation * self._state, dtype=np.float32)

    def reset(self, indices: Iterable[int] | None = None) -> None:
        self._state[slice(None) if indices is None else list(indices)] = 0

    def __repr__(self) -> str:
        return f"CorrelatedNoise({self.deviation:g}, {self.correlation:g})"
