"""A System's definition, the dict of its arguments: changing it, and writing it out plainly."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.expressions.parser import NAME
from koopman_gym.systems import fields
from koopman_gym.systems.angles import read_angles
from koopman_gym.systems.bounds import Rule
from koopman_gym.values import Mask

if TYPE_CHECKING:
    from koopman_gym.systems.system import System

_FIRST_SETTINGS = ("dt", "steps", "Q", "R", "start", "limits", "bounds", "target")
# A parameter with one of these names was the user's before they were settings, so it wins.
_LATER_SETTINGS = ("Qf", "terms", "angle", "definitions", "noise")
SETTINGS = _FIRST_SETTINGS + _LATER_SETTINGS
# These have an entry for each state or input. Its depth is 0 for a number, and 1 for an interval.
_DEPTHS = {"start": 1, "limits": 1, "bounds": 1, "target": 0, "noise": 0}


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
    if setting in _DEPTHS:
        return _entries(system, setting, old) | _entries(system, setting, new)
    if setting == "angle" and isinstance(new, Mapping):
        flags = read_angles(old, system.states).tolist()
        return dict(zip(system.states, flags, strict=True)) | dict(new)
    if setting in ("terms", "definitions") and new is not None:
        if not isinstance(new, Mapping):
            raise InputError(f"{setting} must be a dict of entries by name, got {brief(new)}.")
        return {**(old or {}), **new}
    return new


def _entries(system: "System", setting: str, value: Any) -> dict[str, Any]:
    names = system.inputs if setting == "limits" else system.states
    return fields.by_name(value, names, setting, depth=_DEPTHS[setting])


def as_written(system: "System", definition: Mapping[str, Any], auto: Mask) -> dict[str, Any]:
    """The arguments that rebuild a System, in plain numbers, text, lists and dicts.

    Expressions stay expressions, and a target keeps the digits that say how far it may be refined.
    So the copy answers other parameters as the System does.
    """
    result = evaluated(system, definition, auto)
    result["target"] = dict.fromkeys(system.states, 0.0)
    for setting in _DEPTHS:
        for name, entry in _entries(system, setting, definition[setting]).items():
            if setting == "target" or fields.has_text(entry):
                result.setdefault(setting, {})[name] = fields.plain(entry, _DEPTHS[setting])
    for weight in ("Q", "R", "Qf"):
        if fields.has_text(definition[weight]):
            result[weight] = fields.plain(definition[weight], depth=2)
    for name, term in system.terms.items():
        result["terms"][name]["weight"] = term.written_weight
    return result


def evaluated(system: "System", definition: Mapping[str, Any], auto: Mask) -> dict[str, Any]:
    """The same arguments with each setting as numbers, which hold for these parameters only."""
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
        "note": str(definition["note"]),
        **additions(system),
    }


def unsaved_bounds(system: "System", definition: Mapping[str, Any]) -> list[str]:
    """The states whose bounds follow a parameter by the catalogue's rule, which no file can say."""
    bounds, starts, targets = (
        _entries(system, setting, definition[setting]) for setting in ("bounds", "start", "target")
    )

    def may_move(entry: Any) -> bool:
        return not {*system.meanings, "auto"}.isdisjoint(NAME.findall(str(entry)))

    return [
        name
        for name, is_angle in zip(system.states, system.angle, strict=True)
        if bounds.get(name) is Rule.CATALOGUE
        and not is_angle
        and may_move([starts[name], targets.get(name, 0)])
    ]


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
