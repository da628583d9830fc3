"""A System's definition, the dict of its arguments: changing it, and writing it out plainly."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.systems import fields
from koopman_gym.systems.angles import read_angles
from koopman_gym.values import Mask

if TYPE_CHECKING:
    from koopman_gym.systems.system import System

_FIRST_SETTINGS = ("dt", "steps", "Q", "R", "start", "limits", "bounds", "target")
# A parameter with one of these names was the user's before they were settings, so it wins.
_LATER_SETTINGS = ("Qf", "terms", "angle", "definitions", "noise")
SETTINGS = _FIRST_SETTINGS + _LATER_SETTINGS


def changed(
    system: "System", definition: Mapping[str, Any], changes: Mapping[str, Any]
) -> dict[str, Any]:
    result = {**definition, "parameters": dict(system.parameters)}
    for key, value in changes.items():
        group, _, name = key.rpartition(".")
        is_parameter = name in system.parameters and group in ("", "parameters")
        is_setting = name in SETTINGS and group in ("", "system")
        if is_parameter and is_setting and name in _FIRST_SETTINGS:
            raise InputError(
                f"{key} is both a parameter and a setting. Write parameters.{key} or system.{key}."
            )
        if is_parameter:
            result["parameters"][name] = value
        elif is_setting:
            result[name] = _merged(system, name, result[name], value)
        elif key in system.definitions:
            raise InputError(f"{key} is a definition. Set the parameters that it is made of.")
        else:
            raise InputError(unknown("keyword", key, [*system.parameters, *SETTINGS]))
    return result


def _merged(system: "System", setting: str, old: Any, new: Any) -> Any:
    """A setting with an entry for each name keeps the entries that `new` does not give."""
    if setting in ("start", "limits", "bounds", "target", "noise"):
        names = system.inputs if setting == "limits" else system.states
        depth = 0 if setting in ("target", "noise") else 1
        entries = [fields.by_name(value, names, setting, depth=depth) for value in (old, new)]
        return entries[0] | entries[1]
    if setting == "angle" and isinstance(new, Mapping):
        flags = read_angles(old, system.states).tolist()
        return dict(zip(system.states, flags, strict=True)) | dict(new)
    if setting in ("terms", "definitions") and new is not None:
        if not isinstance(new, Mapping):
            raise InputError(f"{setting} must be a dict of entries by name, got {brief(new)}.")
        return {**(old or {}), **new}
    return new


def plain(system: "System", note: str, auto: Mask) -> dict[str, Any]:
    """The arguments that rebuild a System, in plain numbers, text, lists and dicts."""
    states = system.states
    targets = zip(states, system.target.tolist(), auto, strict=True)
    bounds = np.where(system.bounds_stated, system.bounds, [-np.inf, np.inf]).tolist()
    return {
        "equations": dict(system.equation_texts),
        "parameters": dict(system.parameters),
        "start": dict(zip(states, system.start.tolist(), strict=True)),
        "target": {name: "auto" if is_auto else value for name, value, is_auto in targets},
        "bounds": {
            name: ends
            for name, ends, stated in zip(states, bounds, system.bounds_stated, strict=True)
            if stated.any()
        },
        "limits": dict(zip(system.inputs, system.limits.tolist(), strict=True)),
        "time": "discrete" if system.discrete else "continuous",
        "dt": system.dt,
        "steps": system.steps,
        "Q": system.Q.tolist(),
        "R": system.R.tolist(),
        "name": system.name,
        "note": note,
        **additions(system),
    }


def additions(system: "System") -> dict[str, Any]:
    """The arguments that came with version 2 of system files, as far as this System uses them."""
    noises = zip(system.states, system.noise.tolist(), strict=True)
    arguments = {
        "definitions": dict(system.definitions),
        "angle": [system.states[i] for i in np.flatnonzero(system.angle)],
        "Qf": system.Qf.tolist() if system.Qf.any() else None,
        "noise": {name: noise for name, noise in noises if noise},
        "observer": system.observer and system.observer.plain(),
        "terms": {
            name: {"error": term.text, "weight": term.weight} for name, term in system.terms.items()
        },
    }
    return {key: value for key, value in arguments.items() if value}


def text(system: "System") -> str:
    """The equations, as people read them."""
    mark = "+" if system.discrete else "'"
    lines = [f"{name}{mark} = {text}" for name, text in system.equation_texts.items()]
    lines += [f"where {name} = {text}" for name, text in system.definitions.items()]
    noises = additions(system).get("noise")
    for label, named in (("with", system.parameters), ("noise on", noises)):
        if named:
            lines.append(f"{label} " + ", ".join(f"{k} = {v:g}" for k, v in named.items()))
    return "\n".join(lines)
