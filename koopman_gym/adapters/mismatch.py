"""Whether a trained model is being scored on what it was trained on."""

from typing import Any

import gymnasium
import numpy as np

from koopman_gym.adapters.nested import flat
from koopman_gym.adapters.wrappers.layers import Layer
from koopman_gym.adapters.wrappers.probing import same_box
from koopman_gym.adapters.wrappers.stack import Stack, stack_of
from koopman_gym.errors import InputError, brief
from koopman_gym.systems.environments import is_a, is_environment, nesting
from koopman_gym.systems.lookup import system_of

_SHIFT = 0.05  # Of a normalised observation. One more update of settled statistics is far less.
_SAME_ID = (
    "Score it on the id that it was trained on (KoopmanGymRL/ or KoopmanGym/), with the same "
    "keywords and wrappers."
)
_SAME_STATISTICS = "Pass the normalising environment that it was trained under, or its saved copy."


def mismatches(model: Any, env: object, stack: Stack) -> list[str]:
    """Doubts about the score. Raises if the model cannot act on the environment at all."""
    doubts = [
        *_space_doubts("observation", model, stack.spaces.observation),
        *_space_doubts("action", model, stack.spaces.action),
    ]
    if not is_a(model, "stable_baselines3", "BaseAlgorithm"):
        return doubts
    trained = stack if model.get_env() is env else _training_stack(model)
    if trained is not None and not doubts and not _same_view(trained, stack):
        doubts.append(f"The model was trained with states or inputs scaled otherwise. {_SAME_ID}")
    problem: str | None
    if _was_never_normalised(model) and any(layer.conversion for layer in _normalisers(stack)):
        problem = "The model was not trained under VecNormalize, but is scored under it."
    elif trained is not None and _normalisers(trained):
        problem = _compare_statistics(_normalisers(trained), _normalisers(stack))
    else:
        problem = _compare_saved_observations(model, env, stack)
    return [*doubts, f"{problem} {_SAME_STATISTICS}"] if problem else doubts


def _space_doubts(kind: str, model: object, space: Any) -> list[str]:
    own = getattr(model, f"{kind}_space", None)
    if not isinstance(own, gymnasium.Space) or _same_space(own, space):
        return []
    problem = f"The model's {kind} space is {brief(own)}, but the environment's is {brief(space)}."
    if own.shape != space.shape and is_a(model, "stable_baselines3", "BaseAlgorithm"):
        raise InputError(f"{problem} {_SAME_ID}")
    return [f"{problem} {_SAME_ID}"]


def _same_space(own: Any, space: Any) -> bool:
    if isinstance(own, gymnasium.spaces.Dict) and isinstance(space, gymnasium.spaces.Dict):
        return own.keys() == space.keys() and all(_same_space(own[k], space[k]) for k in own)
    return same_box(own, space) or _is_transposed_image(own, space)


def _is_transposed_image(own: Any, space: Any) -> bool:
    """stable-baselines3 keeps an image's channels first, and `predict` takes either order."""
    are_images = own.dtype == space.dtype == np.uint8 and len(space.shape) == 3
    return are_images and own.shape == (space.shape[2], *space.shape[:2])


def _training_stack(model: Any) -> Stack | None:
    env = model.get_env()
    try:
        return stack_of(env, system_of(env)) if is_environment(env) else None
    except InputError:  # It is closed, or not ours, and so says nothing about this one.
        return None


def _same_view(trained: Stack, scored: Stack) -> bool:
    if trained.view is None or scored.view is None:
        return trained.view is scored.view
    system = scored.system
    states, actions = system.sensors.read(system.start.T), np.outer([-1, 1], np.ones(system.m))
    if len(trained.system.readings) != len(system.readings):
        return False
    seen = trained.view.observe(states), scored.view.observe(states)
    return np.allclose(*seen) and np.allclose(
        trained.view.inputs(actions), scored.view.inputs(actions), atol=0
    )


def _normalisers(stack: Stack) -> list[Layer]:
    return [layer for layer in stack.layers if layer.moments]


def _compare_statistics(trained: list[Layer], scored: list[Layer]) -> str | None:
    if not scored:
        return f"The model was trained under {trained[0].name}, which this environment lacks."
    then, now = ([rms for layer in side for rms in layer.moments] for side in (trained, scored))
    if len(then) != len(now) or not all(map(_same_moments, then, now)):
        return f"The statistics of {scored[0].name} are not those that the model was trained under."
    return None


def _same_moments(then: Any, now: Any) -> bool:
    if np.shape(then.mean) != np.shape(now.mean):
        return False
    shift = np.abs(then.mean - now.mean) + np.abs(np.sqrt(then.var) - np.sqrt(now.var))
    return bool((shift <= _SHIFT * np.sqrt(then.var)).all())


def _was_never_normalised(model: Any) -> bool:
    """Any model under VecNormalize keeps a raw observation, and is saved with it."""
    return bool(model.num_timesteps) and model._last_original_obs is None


def _compare_saved_observations(model: Any, env: object, stack: Stack) -> str | None:
    """A loaded model has no environment, but it keeps an observation, raw and as seen.

    An on-policy model has a raw one only if it was under VecNormalize. An off-policy model always
    has, and only under VecNormalize is it of the same step as the one seen.
    """
    raw, seen = model._last_original_obs, model._last_obs
    if raw is None:
        return None
    normalising = [layer.conversion for layer in _normalisers(stack) if layer.conversion]
    is_off_policy = is_a(model, "stable_baselines3", "OffPolicyAlgorithm")
    if normalising:
        if not is_off_policy or seen is None or flat(raw).shape != flat(seen).shape:
            return None
        if np.allclose(flat(normalising[0](raw)), flat(seen), rtol=_SHIFT, atol=_SHIFT):
            return None
        return "The statistics of VecNormalize are not those that the model was trained under."
    wrappers = [*nesting(env), model.get_vec_normalize_env()]
    if any(is_a(wrapper, "stable_baselines3", "VecNormalize") for wrapper in wrappers):
        return None  # It scales only rewards.
    was_cast = seen is not None and getattr(raw, "dtype", None) != getattr(seen, "dtype", None)
    if was_cast or not is_off_policy:
        return "The model was trained under VecNormalize, which this environment lacks."
    return None
