"""An RL agent's hyperparameters: ours, then the algorithm's, then the user's."""

import inspect
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

from koopman_agents.options import needs_rl
from koopman_gym import InputError
from koopman_gym.design import check_choice, check_number, check_whole_number

COMMON: dict[str, Any] = {
    "budget": 500_000,  # Environment steps
    "n_envs": 32,
    "net_arch": [64, 64],
    "activation": "silu",
    "learning_rate": 5e-3,  # It falls to zero over the budget.
    "checkpoints": 5,
    "keep": "last",
    "frames": None,  # By whether the plant hides anything
    "defaults": 2,
}
FIRST_COMMON: dict[str, Any] = {"checkpoints": 40, "keep": "best", "frames": 1}
# Options that go to the training environment. No baseline sets them.
ENV_KEYWORDS = ("lifted", "episode_steps", "wall", "crash_penalty", "reward_scale")
TORCH_ACTIVATIONS = {"tanh": "Tanh", "relu": "ReLU", "silu": "SiLU"}

_WHOLE = {
    "budget": 10**10,
    "n_envs": 100_000,
    "episode_steps": 10**7,
    "checkpoints": 1000,
    "frames": 1000,
}
_EARLY_CHECKPOINTS = (2000, 5000, 10_000, 20_000, 50_000, 100_000)
_POSITIVE = ("wall", "reward_scale", "learning_rate", "reward_gain")
# Arguments of the algorithms that we set, or whose effect the saved network could not repeat.
_RESERVED = {"policy", "env", "seed", "device", "policy_kwargs", "use_sde", "_init_setup_model"}


def settle(
    algorithm: str, editions: Sequence[Mapping[str, Any]], given: Mapping[str, Any]
) -> dict[str, Any]:
    """All the settings, checked. The option `defaults` chooses one of the `editions` of them."""
    try:
        import stable_baselines3
    except ImportError:
        raise needs_rl(algorithm.lower()) from None

    edition = given.get("defaults", COMMON["defaults"])
    defaults = editions[check_whole_number(edition, "defaults", most=len(editions)) - 1]
    parameters = inspect.signature(getattr(stable_baselines3, algorithm)).parameters
    known = {k: p.default for k, p in parameters.items() if k not in _RESERVED}
    known |= {**COMMON, **dict.fromkeys(ENV_KEYWORDS), **editions[-1], **defaults}
    settings = {**COMMON, **defaults, **given}
    for key, value in given.items():
        try:
            check_choice(key, "option", sorted(known))
        except InputError as error:
            raise InputError(f"{algorithm.lower()}: {error}") from None
        if key in _WHOLE:
            settings[key] = check_whole_number(value, key, most=_WHOLE[key])
        elif key in _POSITIVE:
            settings[key] = check_number(value, key)
            if settings[key] <= 0:
                raise InputError(f"{key} must be positive, got {settings[key]:g}.")
        elif type(known[key]) is int and key not in ("train_freq",):
            settings[key] = check_whole_number(value, key, -1 if key == "gradient_steps" else 0)
        elif type(known[key]) is float and not str(value).startswith("auto"):
            settings[key] = check_number(value, key)
    for key in ("gamma", "noise_correlation", "noise_left"):
        if not 0 <= settings.get(key, 0) <= 1:
            raise InputError(f"{key} must be between 0 and 1, got {settings[key]}.")
    check_choice(settings["activation"], "activation", TORCH_ACTIVATIONS)
    check_choice(settings["keep"], "keep", ("last", "best"))
    widths = settings["net_arch"]
    if not isinstance(widths, list | tuple) or len(widths) > 20:
        given_widths = reprlib.repr(widths)
        raise InputError(f"net_arch must be a list of up to 20 layer widths, got {given_widths}.")
    settings["net_arch"] = [
        check_whole_number(width, "A layer's width", most=8192) for width in widths
    ]
    return settings


def checkpoint_steps(settings: Mapping[str, Any]) -> list[float]:
    """Evenly spaced. Where they only draw the curve, some more show how it begins."""
    interval = settings["budget"] / settings["checkpoints"]
    early = _EARLY_CHECKPOINTS if settings["keep"] == "last" else ()
    even = [interval * count for count in range(1, settings["checkpoints"])]
    return [*(steps for steps in early if steps < interval), *even]
