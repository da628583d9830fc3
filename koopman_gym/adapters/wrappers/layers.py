"""Every kind of wrapper, Gymnasium's or stable-baselines3's, as a layer around one episode."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import vector, wrappers

from koopman_gym.adapters.wrappers.blueprint import Blueprint
from koopman_gym.adapters.wrappers.one_row import FirstRow
from koopman_gym.errors import InputError
from koopman_gym.systems.environments import nesting

Env = gymnasium.Env[Any, Any]

# These keep records or end episodes, and a score is of the whole horizon whatever they do.
_PASSIVE = {
    "gymnasium": (
        *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset"),
        *("RecordEpisodeStatistics", "DictInfoToList"),
    ),
    "stable_baselines3": ("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
    "rl_zoo3": ("PatchedTimeLimit",),
}
_CONVERTERS = (wrappers.NormalizeObservation, wrappers.RescaleObservation, wrappers.RescaleAction)
# Even a copy of these would write to the user's files or screen.
_EXPORTERS = {
    "gymnasium": ("RecordVideo", "RenderCollection", "HumanRendering"),
    "minari": ("DataCollector",),
}


class Channel(Flag):
    OBSERVATION = auto()
    ACTION = auto()
    REWARD = auto()
    ALL = OBSERVATION | ACTION | REWARD


# Gymnasium's vector wrappers that apply a single environment's `wrapper` to each row
_VECTORISERS = ("VectorizeTransformObservation", "VectorizeTransformAction")
_ONE_CHANNEL: dict[Channel, dict[str, tuple[str, ...]]] = {
    Channel.OBSERVATION: {
        "gymnasium": (
            *("ObservationWrapper", "VectorObservationWrapper"),
            "VectorizeTransformObservation",
        ),
        "stable_baselines3": ("VecFrameStack",),
    },
    Channel.ACTION: {"gymnasium": ("ActionWrapper", "VectorActionWrapper")},
    Channel.REWARD: {"gymnasium": ("RewardWrapper", "VectorRewardWrapper", "NormalizeReward")},
}


class Spaces(NamedTuple):
    observation: Any
    action: Any


@dataclass(frozen=True, eq=False)
class Layer:
    """One wrapper.

    Attributes:
        channels: What it is able to change.
        inner, outer: The spaces of one episode, beneath it and above it.
        build: Makes a copy around an environment, from a seed. None if there can be no copy.
        converts: It is known to change only units or coordinates.
        conversion: All that it does, if that is a fixed function that also takes batches.
        statistics: The running mean and variance by which it normalises observations.
        original: The wrapper itself, where scoring may step it.
        exports: It only writes out what passes through it.
    """

    name: str
    channels: Channel
    inner: Spaces
    outer: Spaces
    build: Callable[[Env, int], Env] | None
    converts: bool = False
    conversion: Callable[[Any], Any] | None = None
    statistics: Any = None
    original: Any = None
    exports: bool = False

    @property
    def moments(self) -> list[Any]:
        """The statistics as a list. VecNormalize keeps a set for each key of a Dict space."""
        parts = self.statistics.values() if isinstance(self.statistics, dict) else [self.statistics]
        return [part for part in parts if all(hasattr(part, a) for a in ("mean", "var", "count"))]


def spaces_of(env: Any) -> Spaces:
    if isinstance(env, vector.VectorEnv):
        return Spaces(env.single_observation_space, env.single_action_space)
    return Spaces(env.observation_space, env.action_space)


def is_real(space: object) -> bool:
    return isinstance(space, gymnasium.spaces.Box) and np.issubdtype(space.dtype, np.floating)


def conversion_layer(
    name: str,
    channel: Channel,
    inner: Spaces,
    outer: Spaces,
    function: Callable[[Any], Any],
    statistics: Any = None,
) -> Layer:
    def build(env: Env, _: int) -> Env:
        # Gymnasium's Transform wrappers would deep-copy the function, with all that it is bound to.
        wrapper: Any
        if channel is Channel.OBSERVATION:
            wrapper = gymnasium.ObservationWrapper(env)
            wrapper.observation, wrapper.observation_space = function, outer.observation
        else:
            wrapper = gymnasium.ActionWrapper(env)
            wrapper.action, wrapper.action_space = function, outer.action
        return wrapper  # type: ignore[no-any-return]

    return Layer(name, channel, inner, outer, build, True, function, statistics)


def layer_of(wrapper: Any) -> Layer | None:
    """None for a wrapper that cannot affect a score."""
    if _is_listed(wrapper, _PASSIVE):
        return None
    if isinstance(wrapper, gymnasium.Wrapper):
        return _single_layer(wrapper)
    return _vector_layer(wrapper)


def _is_listed(wrapper: object, table: dict[str, tuple[str, ...]]) -> bool:
    return any(_steps_as(wrapper, package, *names) for package, names in table.items())


def _steps_as(wrapper: object, package: str, *names: str) -> bool:
    """Whether it is of one of these classes, and no subclass has changed what a step does."""
    for parent in type(wrapper).__mro__:
        if parent.__name__ in names and parent.__module__.partition(".")[0] == package:
            return True
        if {"step", "step_async", "step_wait"} & vars(parent).keys():
            return False
    return False


def _channels(wrapper: object) -> Channel:
    for channel, classes in _ONE_CHANNEL.items():
        if _is_listed(wrapper, classes):
            return channel
    return Channel.ALL


def _single_layer(wrapper: Any) -> Layer:
    exports = _is_listed(wrapper, _EXPORTERS)
    blueprint = None if exports else _blueprint(wrapper)
    return Layer(
        type(wrapper).__name__,
        _channels(wrapper),
        spaces_of(wrapper.env),
        spaces_of(wrapper),
        build=None if blueprint is None else blueprint.build,
        converts=type(wrapper) in _CONVERTERS,
        statistics=vars(wrapper).get("obs_rms"),
        original=wrapper,
        exports=exports,
    )


def _blueprint(wrapper: Any) -> Blueprint | None:
    try:
        return Blueprint(wrapper)
    except Exception:  # Pickling raises whatever the objects in a user's wrapper choose to.
        return None


def _vector_layer(wrapper: Any) -> Layer | None:
    name, inner, outer = type(wrapper).__name__, spaces_of(nesting(wrapper)[1]), spaces_of(wrapper)
    channels, statistics = _channels(wrapper), vars(wrapper).get("obs_rms")
    if channels is Channel.REWARD or _is_listed(wrapper, _EXPORTERS):
        return None
    if _steps_as(wrapper, "koopman_gym", "SB3VecEnv"):
        return conversion_layer(name, Channel.ACTION, inner, outer, wrapper.inputs)
    if _steps_as(wrapper, "koopman_gym", "VectorLiftObservation"):
        return conversion_layer(name, Channel.OBSERVATION, inner, outer, wrapper._lifting)
    if _steps_as(wrapper, "stable_baselines3", "VecNormalize"):
        if not wrapper.norm_obs:
            return None
        function = wrapper.normalize_obs
        return conversion_layer(name, Channel.OBSERVATION, inner, outer, function, statistics)

    is_vectorised = _steps_as(wrapper, "gymnasium", *_VECTORISERS)
    blueprint = _blueprint(wrapper.wrapper if is_vectorised else wrapper)
    if blueprint is None:
        raise uncopied(name)

    def build(env: Env, seed: int) -> Env:
        if is_vectorised:
            return blueprint.build(env, seed)  # type: ignore[no-any-return]
        row = FirstRow(env, wrapper, blueprint, seed)
        if Channel.OBSERVATION in channels:
            row.observation_space = outer.observation
        if Channel.ACTION in channels:
            row.action_space = outer.action
        return row

    is_frame_stack = _steps_as(wrapper, "stable_baselines3", "VecFrameStack")
    converts = is_frame_stack or type(wrapper) is wrappers.vector.NormalizeObservation
    return Layer(name, channels, inner, outer, build, converts, statistics=statistics)


def uncopied(name: str) -> InputError:
    return InputError(
        f"{name} cannot be copied (does it hold an open file?), and scoring must not disturb a "
        "vector environment, or one that is still in training. Pass a new single environment "
        "with wrappers that do the same."
    )
