"""From whatever a user calls a system to the System."""

import inspect
from typing import Any

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.systems.catalogue import CATALOGUE
from koopman_gym.systems.system import SETTINGS, System


def load_system(source: object, /, **keywords: Any) -> System:
    """The System behind an id or short name, with keywords applied as `gym.make` applies them."""
    if isinstance(source, System):
        return source.replace(**keywords)
    if not isinstance(source, str):
        raise InputError(f"Expected an environment, its id or a System, got {brief(source)}.")
    name = source.removeprefix("koopman_gym:").removeprefix("KoopmanGym/").removesuffix("-v0")
    if name not in CATALOGUE:
        raise InputError(unknown("environment", name, CATALOGUE))
    return _build(name, keywords)


def _build(name: str, keywords: dict[str, Any]) -> System:
    entry = CATALOGUE[name]
    shaping = list(inspect.signature(entry.build).parameters)
    definition = entry.build(**{key: keywords.pop(key) for key in shaping if key in keywords})
    choices = [*definition.get("parameters", ()), *shaping, *SETTINGS]
    for key in keywords:
        if key not in choices:
            raise InputError(f"{name}: {unknown('keyword', key, choices)}")
    return System(**definition, steps=entry.steps, name=name).replace(**keywords)
