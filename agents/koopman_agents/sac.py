"""Soft actor-critic, from stable-baselines3."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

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
        "reward_gain": 3.0,
        "learning_starts": 2000,
        "buffer_size": 100_000,
        "ent_coef": "auto_0.1",
        "last_entropy": -4.0,  # For each input. The usual -1 is too noisy to settle at the target.
    }

    def _adapt(self, arguments: dict[str, Any], n_envs: int, inputs: int) -> None:
        last = arguments.pop("last_entropy", None)
        is_ours = last is not None and "target_entropy" not in arguments
        self._first_and_last = (-inputs, last * inputs) if is_ours else None

    def _anneal(self, progress: float) -> None:
        if self._first_and_last:
            self.model.target_entropy = float(np.interp(progress, (0, 1), self._first_and_last))

    def _actor(self) -> list[Any]:
        import torch

        return [*self.model.actor.latent_pi, self.model.actor.mu, torch.nn.Tanh()]
