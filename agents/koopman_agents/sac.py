"""Soft actor-critic, from stable-baselines3."""

from collections.abc import Mapping
from typing import Any, ClassVar

from koopman_agents.rl.learner import Learner


class SAC(Learner):
    ALGORITHM = "SAC"
    FIRST_DEFAULTS: ClassVar[Mapping[str, Any]] = {
        "budget": 400_000,
        "gamma": 0.98,
        "tau": 0.05,
        "reward_gain": 4.0,
        "learning_starts": 2000,
        "buffer_size": 50_000,  # Small, so that the early crashes are forgotten.
        "ent_coef": "auto_0.01",
    }
    DEFAULTS: ClassVar[Mapping[str, Any]] = {
        "gamma": 0.99,
        "tau": 0.05,
        "n_steps": 2,
        "reward_gain": 2.0,
        "learning_starts": 2000,
        "buffer_size": 50_000,
        "ent_coef": "auto_0.01",
    }

    def _actor(self) -> list[Any]:
        import torch

        return [*self.model.actor.latent_pi, self.model.actor.mu, torch.nn.Tanh()]
