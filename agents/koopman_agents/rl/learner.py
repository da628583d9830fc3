"""Trains a stable-baselines3 algorithm."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

import gymnasium

from koopman_agents.rl.settings import (
    COMMON,
    ENV_KEYWORDS,
    FIRST_COMMON,
    TORCH_ACTIVATIONS,
    checkpoint_steps,
    settle,
)
from koopman_gym import DesignError, design

_CRASH_PENALTY = 100.0  # The training ids' default
_HIDDEN_FRAMES = 4  # Enough readings for a rate, through some noise


class Learner(design.LearningAgent):
    """Options are hyperparameters. `model` is the stable-baselines3 model as training left it."""

    ALGORITHM: ClassVar[str]
    DEFAULTS: ClassVar[Mapping[str, Any]]
    FIRST_DEFAULTS: ClassVar[Mapping[str, Any]] = {}  # Those of `defaults=1`

    def __init__(self, env: object, *, seed: int = 0, **options: Any) -> None:
        super().__init__(env)
        settings = self.check_options(options)
        if self.system.m == 0:
            raise DesignError("The system has no input, so there is nothing to learn.")
        seed = design.check_whole_number(seed, "seed", 0)
        if settings["frames"] is None:
            settings["frames"] = _HIDDEN_FRAMES if self.system.is_hidden else 1
        name, budget = self.ALGORITHM.lower(), settings["budget"]
        with self.learning(name, seed, settings, budget, settings["keep"]) as advance:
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
        given = {key: value for key, value in options.items() if key != "seed"}
        return settle(cls.ALGORITHM, [{**FIRST_COMMON, **cls.FIRST_DEFAULTS}, cls.DEFAULTS], given)

    def _actor(self) -> list[Any]:
        """The torch modules that take an observation to the deterministic action."""
        raise NotImplementedError

    def _adapt(self, arguments: dict[str, Any], n_envs: int, inputs: int) -> None:
        """Turn settings that are plain data into the objects that the algorithm takes."""

    def _anneal(self, progress: float) -> None:
        """Lessen the exploration, as the share of the budget that is spent goes from 0 to 1."""

    def _build(self, vector_env: Any, settings: Mapping[str, Any], seed: int) -> Any:
        import stable_baselines3
        import torch
        from stable_baselines3.common.vec_env import VecFrameStack

        from koopman_gym import SB3VecEnv

        envs: Any = SB3VecEnv(vector_env)
        if settings["frames"] > 1:
            envs = VecFrameStack(envs, settings["frames"])
        ours = {*COMMON, *ENV_KEYWORDS, "reward_gain"}
        arguments = {key: value for key, value in settings.items() if key not in ours}
        arguments["policy_kwargs"] = {
            "net_arch": settings["net_arch"],
            "activation_fn": getattr(torch.nn, TORCH_ACTIVATIONS[settings["activation"]]),
            "optimizer_kwargs": {"fused": True},
        }
        self._adapt(arguments, envs.num_envs, envs.action_space.shape[0])
        # Sub-environment i gets seed + i, so neighbouring seeds would share most of their starts.
        sequence = design.random_stream("rl training", seed).bit_generator.seed_seq
        spread = int(sequence.generate_state(1)[0] >> 1)
        rate = settings["learning_rate"]
        return getattr(stable_baselines3, self.ALGORITHM)(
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
        budget, due = settings["budget"], checkpoint_steps(settings)

        def checkpoint() -> None:
            seen = (view.observables, view.centre, view.scale)
            samples, layers = self.model.num_timesteps, self._layers()
            self.checkpoint(samples, *seen, layers, view.limits, settings["frames"])

        def on_step(*_: object) -> bool:
            advance(settings["n_envs"])
            self._anneal(self.model.num_timesteps / budget)
            if due and due[0] <= self.model.num_timesteps < budget:
                due[:] = [steps for steps in due if steps > self.model.num_timesteps]
                checkpoint()
            return True

        with _tuned_for_small_networks(self.model.policy):
            self.model.learn(budget, on_step, log_interval=None)
            checkpoint()

    def _layers(self) -> list[Any]:
        layers: list[Any] = []
        for module in self._actor():
            if hasattr(module, "weight"):
                arrays = (p.detach().numpy().astype(float) for p in (module.weight, module.bias))
                layers.append((*arrays, "none"))
            else:
                layers[-1] = (*layers[-1][:2], type(module).__name__.lower())
        return layers


@contextmanager
def _tuned_for_small_networks(policy: Any) -> Iterator[None]:
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # Quickest, and the same on every machine.
    # No layer has a training mode, and switching it takes an eighth of the time.
    policy.set_training_mode = lambda mode: None
    try:
        yield
    finally:
        del policy.set_training_mode
        torch.set_num_threads(threads)


def _with_reward_gain(envs: Any, settings: Mapping[str, Any]) -> Any:
    """A critic's error on a crash would hide the small costs near the target, so it learns from
    larger rewards, clipped at that of a crash. A user's own `reward_scale` is left as it is."""
    if "reward_gain" not in settings or "reward_scale" in settings:
        return envs
    gain, least = settings["reward_gain"], -settings.get("crash_penalty", _CRASH_PENALTY)
    return gymnasium.wrappers.vector.TransformReward(envs, lambda r: (gain * r).clip(min=least))
