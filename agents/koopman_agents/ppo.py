"""Proximal policy optimisation, from stable-baselines3."""

from collections.abc import Mapping
from typing import Any, ClassVar

from koopman_agents.rl.learner import Learner


class PPO(Learner):
    ALGORITHM = "PPO"
    FIRST_DEFAULTS: ClassVar[Mapping[str, Any]] = {
        "budget": 1_500_000,
        "n_envs": 256,
        "n_steps": 32,
        "batch_size": 512,
        "n_epochs": 8,
        "gamma": 0.98,
        "gae_lambda": 0.8,
        "learning_rate": 1e-3,
        "log_std_init": -2.0,
    }
    DEFAULTS: ClassVar[Mapping[str, Any]] = {
        "n_envs": 64,
        "n_steps": 32,
        "batch_size": 256,
        "n_epochs": 10,
        "gamma": 0.99,
        "gae_lambda": 0.9,
        "learning_rate": 3e-3,
        "log_std_init": -1.0,
    }

    def _adapt(self, arguments: dict[str, Any], n_envs: int, inputs: int) -> None:
        arguments["policy_kwargs"]["log_std_init"] = arguments.pop("log_std_init")

    def _actor(self) -> list[Any]:
        return [*self.model.policy.mlp_extractor.policy_net, self.model.policy.action_net]
