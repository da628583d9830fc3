"""From whatever a user calls a system to the System."""

import inspect
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import gymnasium

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.files.toml import blaming, read_toml
from koopman_gym.systems.bounds import Rule
from koopman_gym.systems.catalogue import CATALOGUE
from koopman_gym.systems.definition import changed
from koopman_gym.systems.environments import ask_sub_env, foreign, is_environment, nesting
from koopman_gym.systems.system import SETTINGS, System
from koopman_gym.systems.system_file import definition_from

TRAINING_PREFIX = "KoopmanGymRL/"

_TORCHRL_KEYWORDS = ("frameskip", "from_pixels")


class StoredSystem(dict[str, Any]):
    """A System in an environment's spec. As JSON it is a system file's content.

    In memory it keeps the System, with all that has been derived from it.
    """

    system: System

    @classmethod
    def of(cls, system: System) -> "StoredSystem":
        stored = cls(system.file_content())
        stored.system = system
        return stored


class _UnexpectedKeywordError(InputError, TypeError):
    """TorchRL tries again without a keyword only after a TypeError in Python's own words."""


def load_system(source: object, /, **keywords: Any) -> System:
    """The System behind an id, a short name or a system file.

    Keywords set parameters, `dt`, `Q` and so on, as they do in `gym.make`.
    """
    if isinstance(source, System):
        _refuse_torchrl_keywords(keywords, source.parameters)
        return source.replace(**keywords)
    if isinstance(source, os.PathLike):
        return load_system(read_system(Path(source)), **keywords)
    if isinstance(source, dict) and "states" in source:
        return load_system(getattr(source, "system", None) or system_from(source), **keywords)
    if source is None:
        raise InputError("Custom-v0 needs a system: pass system='plant.toml', or a System.")
    if not isinstance(source, str):
        raise InputError(
            f"Expected an environment, its id, a system file or a System, got {brief(source)}."
        )
    name = source.removeprefix("koopman_gym:").removesuffix("-v0")
    name = name.removeprefix(TRAINING_PREFIX).removeprefix("KoopmanGym/")
    if name in CATALOGUE:
        return _build(name, keywords)
    if name == "Custom":
        return load_system(keywords.pop("system", None), **keywords)
    for env_id in (source, f"KoopmanGym/{source}", f"KoopmanGym/{name}-v0", f"{source}-v0"):
        spec = gymnasium.registry.get(env_id)
        if spec is not None and isinstance(spec.kwargs.get("source"), StoredSystem | System):
            return load_system(spec.kwargs["source"], **keywords)
    if name.lower().endswith(".toml") or os.path.exists(source):  # noqa: PTH110  Never raises.
        return load_system(Path(source), **keywords)
    raise InputError(f"{unknown('environment', name, CATALOGUE)} Or name a system file (.toml).")


def read_system(path: Path) -> System:
    if path.suffix.lower() == ".json":
        raise InputError(f"{path} is not TOML. For a model, use load_model(path).to_system().")
    content = read_toml(path)
    with blaming(path):
        return system_from(content, path.stem)


def system_from(content: dict[str, Any], name: str = "Custom") -> System:
    """The System in a system file's content."""
    return System(**definition_from(content, name))


def _build(name: str, keywords: dict[str, Any]) -> System:
    entry = CATALOGUE[name]
    shaping = list(inspect.signature(entry.build).parameters)
    definition = entry.build(**{key: keywords.pop(key) for key in shaping if key in keywords})
    choices = [*definition.get("parameters", ()), *shaping, *SETTINGS]
    _refuse_torchrl_keywords(keywords, choices)
    for key in keywords:
        if key not in choices:
            raise InputError(f"{name}: {unknown('keyword', key, choices)}")
    definition.setdefault("bounds", Rule.CATALOGUE)
    return System(**changed(definition | {"steps": entry.steps, "name": name}, keywords))


def _refuse_torchrl_keywords(keywords: Mapping[str, Any], known: Collection[str]) -> None:
    for key in _TORCHRL_KEYWORDS:
        if key in keywords and key not in known:
            raise _UnexpectedKeywordError(
                f"The environment got an unexpected keyword argument '{key}'. Leave it out."
            )


def system_of(env: object) -> System:
    """The System of an id, a System or an environment, with the horizon that its wrappers set.

    The environment may be single, a Gymnasium vector environment or stable-baselines3's VecEnv.
    """
    if not is_environment(env):
        return load_system(env)
    core = nesting(env)[-1]
    if isinstance(env, gymnasium.Env) or hasattr(core, "system"):
        plants = [_with_horizon(env)]
    else:
        plants = [ask_sub_env(core, row, _with_horizon) for row in range(core.num_envs)]
    system, steps = plants[0]
    if any(plant != (system, steps) for plant in plants):
        raise InputError("The sub-environments have different plants or horizons. Pass just one.")
    return system.with_steps(steps)


def _with_horizon(env: object) -> tuple[System, int]:
    *wrappers, core = nesting(env)
    system = getattr(core, "system", None)
    if not isinstance(system, System):
        raise foreign(env)
    if hasattr(core, "view"):  # A training episode's length is not the plant's horizon.
        return system, system.steps
    limits = [w for w in wrappers if isinstance(w, gymnasium.wrappers.TimeLimit)]
    horizons = [getattr(core, "horizon", None), *(limit._max_episode_steps for limit in limits)]
    return system, min(filter(None, horizons), default=system.steps)
