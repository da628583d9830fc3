"""System files: a definition as TOML. The format is described in docs/systems.md.

A definition is a dict of the arguments of `System`, in plain numbers, text and containers.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, brief
from koopman_gym.files.atomic import write_atomically
from koopman_gym.files.toml import check_version, table

VERSION = 1

_TOP = {"time": 'time = "continuous"', "steps": "steps = 400", "states": "[states.x1]"}
_TOP_OPTIONAL = ("dt", "parameters", "inputs", "cost", "name", "note", "version")
_STATE = {"equation": 'equation = "-x1 + u"', "start": "start = [-1, 1]"}


def write_definition(definition: Mapping[str, Any], path: Path) -> None:
    import tomlkit

    write_atomically(path, tomlkit.dumps(file_content(definition)))


def definition_from(content: dict[str, Any], name: str) -> dict[str, Any]:
    """The definition in a file's content. `name` stands in if the file gives none."""
    check_version(content.get("version", VERSION), VERSION)
    top = table(content, "", _TOP, _TOP_OPTIONAL)
    states = {
        name: table(entry, f"states.{name}", _STATE, ("bounds", "target"))
        for name, entry in _named_tables(top, "states").items()
    }
    inputs = {
        name: table(entry, f"inputs.{name}", {"limits": "limits = [-1, 1]"})
        for name, entry in _named_tables(top, "inputs").items()
    }

    def column(key: str) -> dict[str, Any]:
        return {name: state[key] for name, state in states.items() if key in state}

    return {
        "equations": column("equation"),
        "start": column("start"),
        "bounds": column("bounds"),
        "target": column("target"),
        "limits": {name: entry["limits"] for name, entry in inputs.items()},
        "parameters": top.get("parameters"),
        "time": str(top["time"]).strip().lower(),
        "dt": top.get("dt"),
        "steps": top["steps"],
        "name": top.get("name", name),
        "note": top.get("note", ""),
        **table(top.get("cost", {}), "cost", {}, ("Q", "R")),
    }


def file_content(definition: Mapping[str, Any]) -> dict[str, Any]:
    """What a file holds for a definition in the form that `System.plain_definition` gives."""
    content: dict[str, Any] = {"version": VERSION, "name": definition["name"]}
    if definition["note"]:
        content["note"] = definition["note"]
    cost = {"Q": _weight(definition["Q"])}
    if definition["limits"]:
        cost["R"] = _weight(definition["R"])
    content |= {
        "time": definition["time"],
        "dt": definition["dt"],
        "steps": definition["steps"],
        "parameters": definition["parameters"],
        "states": {name: _state_content(definition, name) for name in definition["equations"]},
        "inputs": {name: {"limits": limits} for name, limits in definition["limits"].items()},
        "cost": cost,
    }
    return {key: value for key, value in content.items() if value != {}}


def _state_content(definition: Mapping[str, Any], name: str) -> dict[str, Any]:
    content = {"equation": definition["equations"][name], "start": definition["start"][name]}
    if name in definition["bounds"]:
        content["bounds"] = definition["bounds"][name]
    return content | {"target": definition["target"][name]}


def _named_tables(top: dict[str, Any], key: str) -> dict[str, Any]:
    tables = top.get(key, {})
    if not isinstance(tables, dict):
        raise InputError(f"{key} must be tables such as [{key}.name], got {brief(tables)}.")
    return tables


def _weight(rows: list[list[float]]) -> Any:
    matrix = np.array(rows)
    is_diagonal = (matrix != 0).sum() == (matrix.diagonal() != 0).sum()
    return (matrix.diagonal() if is_diagonal else matrix).tolist()
