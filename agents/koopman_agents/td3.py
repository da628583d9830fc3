"""Twin delayed deep deterministic policy gradient, from stable-baselines3."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from koopman_agents.rl.learner import Learner


class TD3(Learner):
    ALGORITHM = "TD3"
    FIRST_DEFAULTS: ClassVar[Mapping[str, Any]] = {
        "budget": 600_000,
        "gamma": 0.98,
        "tau": 0.05,
        "reward_gain": 4.0,
        "learning_starts": 2000,
        "buffer_size": 50_000,  # Small, so that the early crashes are forgotten.
        "action_noise": 0.1,  # The standard deviation, where the limits are -1 and 1
        "target_policy_noise": 0.02,
    }
    DEFAULTS: ClassVar[Mapping[str, Any]] = {
        "gamma": 0.99,
        "tau": 0.05,
        "n_steps": 3,
        "reward_gain": 2.0,
        "learning_starts": 2000,
        "buffer_size": 50_000,
        "action_noise": 0.3,
        "noise_correlation": 0.9,  # From one step to the next. White noise swings nothing up.
        "noise_left": 0.33,  # The share at the end, where precision counts
        "target_policy_noise": 0.02,
    }

    def _adapt(self, arguments: dict[str, Any], n_envs: int, inputs: int) -> None:
        from koopman_agents.rl.noise import CorrelatedNoise

        deviation, correlation = arguments["action_noise"], arguments.pop("noise_correlation", 0.0)
        self._deviations = deviation, deviation * arguments.pop("noise_left", 1.0)
        self._correlations = correlation, 0.0
        arguments["action_noise"] = CorrelatedNoise(n_envs, inputs, deviation, correlation)

    def _anneal(self, progress: float) -> None:
        noise = self.model.action_noise
        noise.deviation = np.interp(progress, (0, 1), self._deviations)
        # A critic learns the effect of an input best from white noise, so that is how it ends.
        noise.correlation = np.interp(progress, (0.5, 0.75), self._correlations)

    def _actor(self) -> list[Any]:
        return list(self.model.actor.mu)
