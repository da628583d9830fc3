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
        **FIRST_DEFAULTS,
        "budget": 500_000,
        "n_steps": 2,
        "action_noise": 0.2,
        "noise_correlation": 0.8,  # From one step to the next. White noise swings nothing up.
    }

    def _adapt(self, arguments: dict[str, Any], inputs: int) -> None:
        from stable_baselines3.common.noise import OrnsteinUhlenbeckActionNoise

        kept = arguments.pop("noise_correlation", 0.0)
        kicks = np.full(inputs, arguments["action_noise"] * np.sqrt(1 - kept**2))
        arguments["action_noise"] = OrnsteinUhlenbeckActionNoise(
            np.zeros(inputs), kicks, theta=1 - kept, dt=1
        )

    def _actor(self) -> list[Any]:
        return list(self.model.actor.mu)
