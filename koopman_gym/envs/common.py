"""What the single and the vector environment share."""

import os
import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from koopman_gym import streams
from koopman_gym.envs.horizon import requested_steps
from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.simulation.episode import EpisodePrograms
from koopman_gym.systems.lookup import StoredSystem, load_system
from koopman_gym.systems.system import SETTINGS, System
from koopman_gym.values import Array

RENDER_MODES = ["human", "rgb_array"]
NEW_SYSTEM = "its parameters as keywords, or gym.make('KoopmanGym/Custom-v0', system=...)"


def box(intervals: Array) -> Any:
    return gymnasium.spaces.Box(intervals[:, 0].copy(), intervals[:, 1].copy(), dtype=np.float64)


def observation_space(system: System) -> Any:
    return box(system.derived(EpisodePrograms).reading_box)


def action_seed(seed: int) -> int:
    """The action space's seed. With `seed` itself, a random first action would copy the start."""
    return int(streams.seed_sequence("action space", seed).generate_state(1)[0])


def registered_system(source: object, keywords: Mapping[str, Any]) -> System:
    if "steps" in keywords:  # The id's own TimeLimit would silently cut a longer episode short.
        raise InputError("Gymnasium sets this id's horizon. Use max_episode_steps, not steps.")
    return load_system(source, **keywords)


def given_steps(system: System, keywords: Mapping[str, Any]) -> object:
    """The setting `steps` among the keywords, or None. A parameter of that name wins."""
    return keywords.get("system.steps" if "steps" in system.parameters else "steps")


def checked_render_mode(mode: str | None) -> str | None:
    if mode is not None and mode not in RENDER_MODES:
        raise InputError(unknown("render_mode", mode, RENDER_MODES))
    return mode


def checked_options(options: object, *known: str) -> Mapping[str, Any]:
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise InputError(f"options must be a dict such as {{'x0': [1, 2]}}, got {brief(options)}.")
    for key in options:
        if key in known:
            continue
        problem = unknown("reset option", key, known)
        # Other keys may be meant for a wrapper; a near miss of ours is a mistake.
        if str(key).lower().replace("_", "") in ("x0", "xo", "state", "start"):
            raise InputError(problem)
        warnings.warn(f"{problem} The plant ignores it.", stacklevel=3)
    return options


class _Fixed:
    """With no `__get__`, reading goes straight to the instance's dict."""

    def __init__(self, remedy: str) -> None:
        self._remedy = remedy

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: object, value: object) -> None:
        if vars(instance).setdefault(self._name, value) is not value:
            raise AttributeError(
                f"An environment's {self._name} is fixed when it is made. Make another, with "
                f"{self._remedy}."
            )


def fixed(remedy: str) -> Any:
    """An attribute that is set once. Others derive from it, so a new value would half apply."""
    return _Fixed(remedy)


class JsonSpec:
    """An environment's `spec` is JSON, as Minari needs, and has the length of its episodes.

    Attributes:
        horizon: The step at which the environment itself truncates, if it does.
    """

    system: System = fixed(NEW_SYSTEM)
    horizon: int | None = fixed("max_episode_steps=...")

    @property
    def spec(self) -> EnvSpec | None:
        return self.__dict__.get("spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            if (steps := requested_steps(sys._getframe(1), self)) is not None:
                self._yield_to_time_limit(None if steps == -1 else steps)
            keywords = _json_keywords(spec.kwargs, self.system)
            spec = replace(spec, kwargs=keywords, max_episode_steps=self.horizon)
        self.__dict__["spec"] = spec

    def _yield_to_time_limit(self, steps: int | None) -> None:
        """From now on Gymnasium truncates, after so many steps or never."""
        self.__dict__["horizon"] = None


class FixedVector(JsonSpec):
    """The attributes that a native vector environment's kernel is built around."""

    num_envs: int = fixed("num_envs=...")
    autoreset_mode: gymnasium.vector.AutoresetMode = fixed("autoreset_mode=...")
    render_mode: str | None = fixed("render_mode=...")

    @gymnasium.vector.VectorEnv.np_random.setter  # type: ignore[attr-defined, untyped-decorator]
    def np_random(self, _: np.random.Generator) -> None:
        raise AttributeError("Each sub-environment has its own generator. Use reset(seed=...).")


def _json_keywords(keywords: Mapping[str, Any], system: System) -> dict[str, Any]:
    holder = "source" if "source" in keywords else "system"
    if not isinstance(keywords.get(holder), System | StoredSystem):
        return {key: _json_value(value) for key, value in keywords.items()}
    # The stored System has these keywords applied already.
    applied = {*system.parameters, *SETTINGS}
    others = {k: _json_value(v) for k, v in keywords.items() if k.rpartition(".")[2] not in applied}
    return others | {holder: StoredSystem.of(system)}


def _json_value(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, gymnasium.vector.AutoresetMode):
        return value.value
    if isinstance(value, dict):
        return {key: _json_value(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(entry) for entry in value]
    return value
