"""System files: a definition as TOML. The format is described in docs/systems.md.

A definition is a dict of the arguments of `System`, in plain numbers, text and containers.
"""

from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, brief
from koopman_gym.files.atomic import write_atomically
from koopman_gym.files.toml import check_version, table
from koopman_gym.systems.fields import has_text, is_word

VERSION = 2

_TOP = {"time": 'time = "continuous"', "steps": "steps = 400", "states": "[states.x1]"}
_SECTIONS = ("parameters", "definitions", "inputs", "cost", "observer")
_TOP_OPTIONAL = ("dt", *_SECTIONS, "name", "note", "version")
_STATE = {"equation": 'equation = "-x1 + u"', "start": "start = [-1, 1]"}
_STATE_OPTIONAL = ("bounds", "target", "angle", "noise")
_INPUT = {"limits": "limits = [-1, 1]. If it has no limit, give a huge one: limits = 1e9"}
_COST = ("Q", "R", "Qf", "terms")

# What people write, in lower case, and how it is said here
_TERM = "Give [cost.terms.NAME] an error and a weight"
_HINTS = {
    ("outputs", "output", "measurements"): (
        f"The observation is the state. Name an output under [definitions]. To weigh it: {_TERM}."
    ),
    ("reference", "references", "setpoint", "set_point"): (
        'A reference is a state that no input reaches, such as equation = "0" for a set point. '
        f'{_TERM}, such as error = "x - r".'
    ),
    ("constraints", "constraint"): (
        f'A state takes `bounds`. For a soft constraint: {_TERM}, as in error = "max(x - 1, 0)".'
    ),
    ("q", "r", "qf", "terms"): "It belongs under [cost].",
    ("qn", "q_f", "qt", "p", "terminal", "terminal_cost"): "The terminal weight is Qf, in [cost].",
    ("n", "s", "cross"): f'For a cross term: {_TERM}, such as error = "x + u".',
    ("noise", "sigma", "std", "process_noise", "disturbance"): (
        "Write noise = 0.1 under each state that is kicked."
    ),
    ("wrap", "periodic", "angles"): "Write angle = true under the state.",
    ("min", "max", "lower", "upper"): (
        "Give both sides together: bounds = [0, inf] for a state, limits = [0, 5] for an input."
    ),
    ("limits",): "An input has `limits`; a state has `bounds`.",
    ("bounds",): "A state has `bounds`; an input has `limits`.",
    ("x0", "initial", "init"): "Write start = [low, high] under the state.",
}
_HINT_BY_KEY = {key: hint for keys, hint in _HINTS.items() for key in keys}


def write_definition(definition: Mapping[str, Any], path: Path) -> None:
    import tomlkit

    write_atomically(path, tomlkit.dumps(file_content(definition)))


def definition_from(content: dict[str, Any], name: str) -> dict[str, Any]:
    """The definition in a file's content. `name` stands in if the file gives none."""
    check_version(content.get("version", VERSION), VERSION)
    top = table(content, "", _TOP, _TOP_OPTIONAL, _HINT_BY_KEY)
    states = {
        name: table(entry, f"states.{name}", _STATE, _STATE_OPTIONAL, _HINT_BY_KEY)
        for name, entry in _named_tables(top, "states").items()
    }
    inputs = {
        name: table(entry, f"inputs.{name}", _INPUT, (), _HINT_BY_KEY)
        for name, entry in _named_tables(top, "inputs").items()
    }

    def column(key: str) -> dict[str, Any]:
        return {name: state[key] for name, state in states.items() if key in state}

    return {
        "equations": column("equation"),
        "start": column("start"),
        "bounds": column("bounds"),
        "target": column("target"),
        "angle": column("angle"),
        "noise": column("noise"),
        "definitions": top.get("definitions"),
        "observer": top.get("observer"),
        "limits": {name: entry["limits"] for name, entry in inputs.items()},
        "parameters": top.get("parameters"),
        "time": str(top["time"]).strip().lower(),
        "dt": top.get("dt"),
        "steps": top["steps"],
        "name": top.get("name", name),
        "note": top.get("note", ""),
        **table(top.get("cost", {}), "cost", {}, _COST, _HINT_BY_KEY),
    }


def file_content(definition: Mapping[str, Any]) -> dict[str, Any]:
    """What a file holds for a definition in the form that `System.plain_definition` gives."""
    content: dict[str, Any] = {"version": _version(definition), "name": definition["name"]}
    if definition["note"]:
        content["note"] = definition["note"]
    cost = {"Q": _weight(definition["Q"])}
    if definition["limits"]:
        cost["R"] = _weight(definition["R"])
    if "Qf" in definition:
        cost["Qf"] = _weight(definition["Qf"])
    if "terms" in definition:
        cost["terms"] = definition["terms"]
    content |= {
        "time": definition["time"],
        "dt": definition["dt"],
        "steps": definition["steps"],
        "parameters": definition["parameters"],
        "definitions": definition.get("definitions", {}),
        "states": {name: _state_content(definition, name) for name in definition["equations"]},
        "inputs": {name: {"limits": limits} for name, limits in definition["limits"].items()},
        "cost": cost,
        "observer": definition.get("observer", {}),
    }
    return {key: value for key, value in content.items() if value != {}}


def _version(definition: Mapping[str, Any]) -> int:
    """The oldest version that can say it all, so that earlier releases can read most files."""

    def says(setting: str, word: str) -> bool:
        entries = (np.ravel(entry) for entry in definition[setting].values())
        return any(is_word(str(end), word, definition["parameters"]) for end in chain(*entries))

    is_new = (
        not definition.keys().isdisjoint(("definitions", "angle", "Qf", "terms", "noise"))
        or "observer" in definition
        or says("target", "auto")
        or says("bounds", "inf")
        or has_text([definition["Q"], definition["R"]])
    )
    return VERSION if is_new else 1


def _state_content(definition: Mapping[str, Any], name: str) -> dict[str, Any]:
    content = {"equation": definition["equations"][name], "start": definition["start"][name]}
    if name in definition["bounds"]:
        content["bounds"] = definition["bounds"][name]
    if name in definition.get("angle", ()):
        content["angle"] = True
    if name in definition.get("noise", ()):
        content["noise"] = definition["noise"][name]
    return content | {"target": definition["target"][name]}


def _named_tables(top: dict[str, Any], key: str) -> dict[str, Any]:
    tables = top.get(key, {})
    if not isinstance(tables, dict):
        raise InputError(f"{key} must be tables such as [{key}.name], got {brief(tables)}.")
    return tables


def _weight(rows: Any) -> Any:
    if has_text(rows):
        return rows
    matrix = np.array(rows)
    is_diagonal = (matrix != 0).sum() == (matrix.diagonal() != 0).sum()
    return (matrix.diagonal() if is_diagonal else matrix).tolist()
