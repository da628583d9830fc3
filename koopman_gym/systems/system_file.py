"""System files: a System as TOML. The format is described in docs/systems.md."""

from pathlib import Path
from typing import Any

from koopman_gym.errors import InputError, brief
from koopman_gym.files.text import write_atomically
from koopman_gym.files.toml import blaming, check_version, read_toml, table
from koopman_gym.systems.system import System
from koopman_gym.values import Array

VERSION = 1

_TOP = {"time": 'time = "continuous"', "steps": "steps = 400", "states": "[states.x1]"}
_TOP_OPTIONAL = ("dt", "parameters", "inputs", "cost", "name", "note", "version")
_STATE = {"equation": 'equation = "-x1 + u"', "start": "start = [-1, 1]"}


def read_system(path: Path) -> System:
    content = read_toml(path)
    with blaming(path):
        return system_from(content, path.stem)


def write_system(system: System, path: Path) -> None:
    import tomlkit

    write_atomically(path, tomlkit.dumps(system_content(system)))


def system_from(content: dict[str, Any], name: str = "Custom") -> System:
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

    return System(
        column("equation"),
        start=column("start"),
        bounds=column("bounds"),
        target=column("target"),
        limits={name: entry["limits"] for name, entry in inputs.items()},
        parameters=top.get("parameters"),
        time=str(top["time"]).strip().lower(),
        dt=top.get("dt"),
        steps=top["steps"],
        name=top.get("name", name),
        note=top.get("note", ""),
        **table(top.get("cost", {}), "cost", {}, ("Q", "R")),
    )


def system_content(system: System) -> dict[str, Any]:
    content: dict[str, Any] = {"version": VERSION, "name": system.name}
    content |= {"note": system.note} if system.note else {}
    content |= {
        "time": "discrete" if system.discrete else "continuous",
        "dt": system.dt,
        "steps": system.steps,
        "parameters": dict(system.parameters),
        "states": {name: _state_content(system, i) for i, name in enumerate(system.states)},
        "inputs": {
            name: {"limits": limits}
            for name, limits in zip(system.inputs, system.limits.tolist(), strict=True)
        },
        "cost": {"Q": _weight(system.Q)} | ({"R": _weight(system.R)} if system.m else {}),
    }
    return {key: value for key, value in content.items() if value != {}}


def _state_content(system: System, i: int) -> dict[str, Any]:
    content: dict[str, Any] = {
        "equation": system.equation_texts[system.states[i]],
        "start": system.start[i].tolist(),
    }
    if system.bounds_stated[i]:
        content["bounds"] = system.bounds[i].tolist()
    return content | {"target": float(system.target[i])}


def _named_tables(top: dict[str, Any], key: str) -> dict[str, Any]:
    tables = top.get(key, {})
    if not isinstance(tables, dict):
        raise InputError(f"{key} must be tables such as [{key}.name], got {brief(tables)}.")
    return tables


def _weight(matrix: Array) -> Any:
    is_diagonal = (matrix != 0).sum() == (matrix.diagonal() != 0).sum()
    return (matrix.diagonal() if is_diagonal else matrix).tolist()
