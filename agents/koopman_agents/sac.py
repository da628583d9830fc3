"""Soft actor-critic, from stable-baselines3."""

from collections.abc import Mapping
from typing import Any, ClassVar

from koopman_agents.rl.learner import Learner


class SAC(Learner):
    ALGORITHM = "SAC"
    DEFAULTS: ClassVar[Mapping[str, Any]] = {
        "budget": 200_000,
        "gamma": 0.99,
        "tau": 0.02,
        "learning_starts": 2000,
        "learning_rate": 2e-3,
        "activation": "silu",
        "ent_coef": "auto_0.01",
    }

    def _actor(self) -> list[Any]:
        import torch

        return [*self.model.actor.latent_pi, self.model.actor.mu, torch.nn.Tanh()]
