"""Trains a stable-baselines3 algorithm, and keeps its best checkpoint."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import gymnasium

from koopman_agents.rl.settings import COMMON, ENV_KEYWORDS, TORCH_ACTIVATIONS, settle
from koopman_gym import DesignError, design

_CRASH_PENALTY = 100.0  # The training ids' default


class Learner(design.LearningAgent):
    """Options are hyperparameters. `model` is the stable-baselines3 model as training left it."""

    ALGORITHM: ClassVar[str]
    DEFAULTS: ClassVar[Mapping[str, Any]]

    def __init__(self, env: object, *, seed: int = 0, **options: Any) -> None:
        super().__init__(env)
        settings = self.check_options(options)
        if self.system.m == 0:
            raise DesignError("The system has no input, so there is nothing to learn.")
        seed = design.check_whole_number(seed, "seed", 0)
        with self.learning(self.ALGORITHM.lower(), seed, settings, settings["budget"]) as advance:
            envs: Any = gymnasium.make_vec(
                "KoopmanGymRL/Custom-v0",
                settings["n_envs"],
                system=self.system,
                autoreset_mode="SameStep",
                stagger=True,
                **{key: settings[key] for key in ENV_KEYWORDS if key in settings},
            )
            self.model = self._build(_with_reward_gain(envs, settings), settings, seed)
            self._learn(envs.view, settings, advance)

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

    def _build(self, vector_env: Any, settings: Mapping[str, Any], seed: int) -> Any:
        import stable_baselines3
        import torch

        from koopman_gym import SB3VecEnv

        envs, algorithm = SB3VecEnv(vector_env), getattr(stable_baselines3, self.ALGORITHM)
        ours = {*COMMON, *ENV_KEYWORDS, "reward_gain"}
        arguments = {key: value for key, value in settings.items() if key not in ours}
        arguments["policy_kwargs"] = {
            "net_arch": settings["net_arch"],
            "activation_fn": getattr(torch.nn, TORCH_ACTIVATIONS[settings["activation"]]),
            "optimizer_kwargs": {"fused": True},
        }
        self._adapt(arguments, envs.action_space.shape[0])  # type: ignore[index]
        # Sub-environment i gets seed + i, so neighbouring seeds would share most of their starts.
        sequence = design.random_stream("rl training", seed).bit_generator.seed_seq
        spread = int(sequence.generate_state(1)[0] >> 1)
        rate = settings["learning_rate"]
        return algorithm(
            "MlpPolicy",
            envs,
            lambda left: rate * max(left, 0),
            seed=spread,
            device="cpu",
            **arguments,
        )

    def _learn(
        self, view: Any, settings: Mapping[str, Any], advance: Callable[[int], None]
    ) -> None:
        import torch

        budget, threads = settings["budget"], torch.get_num_threads()
        interval = due = budget / settings["checkpoints"]

        def checkpoint() -> None:
            samples, layers = self.model.num_timesteps, self._layers()
            self.checkpoint(samples, view.observables, view.centre, view.scale, layers, view.limits)

        def on_step(*_: object) -> bool:
            nonlocal due
            advance(settings["n_envs"])
            if due <= self.model.num_timesteps < budget:
                due = interval * (self.model.num_timesteps // interval + 1)
                checkpoint()
            return True

        torch.set_num_threads(1)  # Quickest for small networks, and the same on every machine.
        try:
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


def _with_reward_gain(envs: Any, settings: Mapping[str, Any]) -> Any:
    """A critic's error on a crash would hide the small costs near the target, so it learns from
    larger rewards, clipped at that of a crash. A user's own `reward_scale` is left as it is."""
    if "reward_gain" not in settings or "reward_scale" in settings:
        return envs
    gain, least = settings["reward_gain"], -settings.get("crash_penalty", _CRASH_PENALTY)
    return gymnasium.wrappers.vector.TransformReward(envs, lambda r: (gain * r).clip(min=least))
