"""A System's definition: reading its keywords, changing them, and writing them out plainly."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, unknown
from koopman_gym.expressions.parser import NAME
from koopman_gym.systems.bounds import Rule
from koopman_gym.systems.equations import Equations, read_equations
from koopman_gym.systems.field_table import FIELDS, SETTINGS
from koopman_gym.systems.observer import Observer


@dataclass(frozen=True, eq=False)
class Definition:
    """Each field's value by its keyword, twice.

    In `written`, expressions stay expressions, so it rebuilds the System for other parameters too.
    """

    equations: Equations
    values: Mapping[str, Any]
    written: Mapping[str, Any]

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> "Definition":
        """From every keyword of System. The equations come first, as they name all the rest."""
        naming = ("equations", "limits", "parameters", "definitions", "time")
        equations = read_equations(*(given[keyword] for keyword in naming))
        values, written = {}, {}
        for row in FIELDS:
            values[row.keyword], written[row.keyword] = row.read(given[row.keyword], equations)
        return cls(equations, values, written)

    def moving_bounds(self) -> list[str]:
        """The states whose bounds follow a parameter by a Rule, which no file can say."""
        written = self.written

        def may_move(name: str) -> bool:
            words = NAME.findall(str(_plain([written["start"][name], written["target"][name]])))
            return not {*self.equations.names.meanings, "auto"}.isdisjoint(words)

        ruled = (name for name, entry in written["bounds"].items() if entry is Rule.CATALOGUE)
        return [name for name in ruled if name not in written["angle"] and may_move(name)]


def plain_keywords(values: Mapping[str, Any]) -> dict[str, Any]:
    """The fields' values in numbers, text, lists and dicts, less any unused later field."""
    used = (row for row in FIELDS if row.version == 1 or _is_used(values[row.keyword]))
    return {row.keyword: _plain(values[row.keyword]) for row in used}


def later_keywords(values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `plain_keywords` that came after version 1."""
    later = {row.keyword for row in FIELDS if row.version > 1}
    return {keyword: value for keyword, value in plain_keywords(values).items() if keyword in later}


def changed(keywords: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A System's keywords, with other parameter values or settings."""
    parameters = dict(keywords.get("parameters", {}))
    sections = {"states": tuple(keywords["equations"]), "inputs": tuple(keywords["limits"])}
    result = {**keywords, "parameters": parameters}
    for key, value in changes.items():
        group, _, name = key.rpartition(".")
        is_parameter = name in parameters and group in ("", "parameters")
        setting = SETTINGS.get(name) if group in ("", "system") else None
        # A later setting gives way: the parameter had its name first.
        if is_parameter and setting and setting.version == 1:
            raise InputError(
                f"{key} is both a parameter and a setting. Write parameters.{key} or system.{key}."
            )
        if is_parameter:
            parameters[name] = value
        elif setting:
            result[name] = setting.merged(result.get(name), value, sections)
        elif key in keywords.get("definitions", ()):
            raise InputError(f"{key} is a definition. Set the parameters that it is made of.")
        else:
            raise InputError(unknown("keyword", key, [*parameters, *SETTINGS]))
    return result


def _is_used(value: Any) -> bool:
    return bool(value.any() if isinstance(value, np.ndarray) else value)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, list):
        return [_plain(part) for part in value]
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    return value.plain() if isinstance(value, Observer) else value
