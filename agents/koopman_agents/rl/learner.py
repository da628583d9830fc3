"""Trains a stable-baselines3 algorithm, and keeps its best checkpoint."""

import math
import time
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from koopman_agents.rl.settings import COMMON, TORCH_ACTIVATIONS, settle
from koopman_agents.rl.training_env import TrainingEnv
from koopman_gym.agent.trained import Network, TrainedAgent
from koopman_gym.errors import DesignError
from koopman_gym.evaluation.harness import Trial
from koopman_gym.evaluation.policy import Policy
from koopman_gym.evaluation.provenance import library_versions
from koopman_gym.optimum.optimum import solve_optimum
from koopman_gym.progress import progress_bar
from koopman_gym.systems.lookup import system_of
from koopman_gym.values import whole_number

_VALIDATION_STARTS = 32
_VALIDATION_STREAM = np.random.SeedSequence(0, spawn_key=(2,))  # No integer seed gives this one.


class Learner(TrainedAgent):
    """Options are hyperparameters. `model` is the stable-baselines3 model as training left it."""

    ALGORITHM: ClassVar[str]
    DEFAULTS: ClassVar[Mapping[str, Any]]

    def __init__(self, env: object, *, seed: int = 0, **options: Any) -> None:
        system, settings = system_of(env), self.check_options(options)
        if system.m == 0:
            raise DesignError("The system has no input, so there is nothing to learn.")
        seed = whole_number(seed, "seed", 0)
        starts = system.sample_starts(np.random.default_rng(_VALIDATION_STREAM), _VALIDATION_STARTS)
        validation = Trial(system, system, starts, solve_optimum(system, starts), progress=False)
        began = time.process_time()
        view = TrainingEnv(system, settings)
        self.model = self._build(view, settings, seed)
        record: dict[str, Any] = {
            "agent": self.ALGORITHM.lower(),
            "env": system.name,
            "fingerprint": system.fingerprint,
            "seed": seed,
            "settings": settings,
            "libraries": library_versions(),
            "samples": 0,
            "curve": [],
        }
        best: list[tuple[float, Network]] = []

        def checkpoint() -> None:
            network = Network(
                view.lifting.names, view.centre, view.scale, self._layers(), system.limits
            )
            score = validation.score(Policy(TrainedAgent(system, network, record), record["agent"]))
            gap = score.gap if math.isfinite(score.gap) else None
            record["samples"] = self.model.num_timesteps
            record["curve"].append({"samples": record["samples"], "gap": gap})
            best[:] = [min([(score.mean_cost, network), *best], key=lambda pair: pair[0])]

        self._learn(settings, checkpoint)
        record["cpu_seconds"] = time.process_time() - began
        super().__init__(system, best[0][1], record)

    @classmethod
    def check_options(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        return settle(
            cls.ALGORITHM, cls.DEFAULTS, {k: v for k, v in options.items() if k != "seed"}
        )

    def _actor(self) -> list[Any]:
        """The torch modules that take an observation to the deterministic action."""
        raise NotImplementedError

    def _adapt(self, arguments: dict[str, Any], inputs: int) -> None:
        """Turn settings that are plain data into the objects that the algorithm takes."""

    def _build(self, view: TrainingEnv, settings: Mapping[str, Any], seed: int) -> Any:
        import stable_baselines3
        import torch

        from koopman_gym.envs.sb3 import SB3VecEnv

        envs, algorithm = SB3VecEnv(view), getattr(stable_baselines3, self.ALGORITHM)
        arguments = {key: value for key, value in settings.items() if key not in COMMON}
        arguments["policy_kwargs"] = {
            "net_arch": settings["net_arch"],
            "activation_fn": getattr(torch.nn, TORCH_ACTIVATIONS[settings["activation"]]),
            "optimizer_kwargs": {"fused": True},
        }
        self._adapt(arguments, envs.action_space.shape[0])  # type: ignore[index]
        # Sub-environment i gets seed + i, so neighbouring seeds would share most of their starts.
        spread = int(np.random.SeedSequence(seed, spawn_key=(3,)).generate_state(1)[0] >> 1)
        rate = settings["learning_rate"]
        return algorithm(
            "MlpPolicy",
            envs,
            lambda left: rate * max(left, 0),
            seed=spread,
            device="cpu",
            **arguments,
        )

    def _learn(self, settings: Mapping[str, Any], checkpoint: Any) -> None:
        import torch

        budget, threads = settings["budget"], torch.get_num_threads()
        interval = due = budget / settings["checkpoints"]

        def on_step(*_: object) -> bool:
            nonlocal due
            advance(settings["n_envs"])
            if due <= self.model.num_timesteps < budget:
                due = interval * (self.model.num_timesteps // interval + 1)
                checkpoint()
            return True

        torch.set_num_threads(1)  # Quickest for small networks, and the same on every machine.
        try:
            with progress_bar(f"training {self.ALGORITHM.lower()}", budget, None) as advance:
                self.model.learn(budget, on_step, log_interval=None)
            checkpoint()
        finally:
            torch.set_num_threads(threads)

    def _layers(self) -> list[Any]:
        layers: list[Any] = []
        for module in self._actor():
            if hasattr(module, "weight"):
                arrays = (p.detach().numpy().astype(float) for p in (module.weight, module.bias))
                layers.append((*arrays, "none"))
            else:
                layers[-1] = (*layers[-1][:2], type(module).__name__.lower())
        return layers
