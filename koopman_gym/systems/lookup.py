"""From whatever a user calls a system to the System."""

import inspect
import os
from pathlib import Path
from typing import Any

import gymnasium

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.files.toml import blaming, read_toml
from koopman_gym.systems.bounds import Rule
from koopman_gym.systems.catalogue import CATALOGUE
from koopman_gym.systems.system import SETTINGS, System
from koopman_gym.systems.system_file import definition_from

TRAINING_PREFIX = "KoopmanGymRL/"


def load_system(source: object, /, **keywords: Any) -> System:
    """The System behind an id, a short name or a system file.

    Keywords set parameters, `dt`, `Q` and so on, as they do in `gym.make`.
    """
    if isinstance(source, System):
        return source.replace(**keywords)
    if isinstance(source, os.PathLike):
        return read_system(Path(source)).replace(**keywords)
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
        if spec is not None and isinstance(spec.kwargs.get("source"), System):
            return load_system(spec.kwargs["source"], **keywords)
    if name.lower().endswith(".toml") or os.path.exists(source):  # noqa: PTH110  Never raises.
        return load_system(Path(source), **keywords)
    raise InputError(f"{unknown('environment', name, CATALOGUE)} Or name a system file (.toml).")


def system_of(env: object) -> System:
    """The System of an environment, an id or a System, with the horizon that its wrappers set."""
    if isinstance(env, gymnasium.vector.VectorEnv):
        raise InputError("Pass a single environment or its id here, not a vector environment.")
    if not isinstance(env, gymnasium.Env):
        return load_system(env)
    system = getattr(env.unwrapped, "system", None)
    if not isinstance(system, System):
        raise InputError(f"{env} is not a KoopmanGym environment. `koopman-gym list` shows them.")
    horizons = [getattr(env.unwrapped, "horizon", None)]
    while isinstance(env, gymnasium.Wrapper):
        if isinstance(env, gymnasium.wrappers.TimeLimit):
            horizons.append(env._max_episode_steps)
        env = env.env
    return system.with_steps(min(filter(None, horizons), default=system.steps))


def read_system(path: Path) -> System:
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
    for key in keywords:
        if key not in choices:
            raise InputError(f"{name}: {unknown('keyword', key, choices)}")
    definition.setdefault("bounds", Rule.CATALOGUE)
    return System(**definition, steps=entry.steps, name=name).replace(**keywords)
