"""System files: a definition as TOML. The format is described in docs/systems.md.

A definition is a dict of the arguments of `System`, in plain numbers, text and containers.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from koopman_gym.errors import InputError, brief
from koopman_gym.files.atomic import write_atomically
from koopman_gym.files.toml import check_version, table
from koopman_gym.systems.field_table import FIELDS

VERSION = max(version for row in FIELDS for version in (row.version, *row.later_forms))

# What people write, in lower case, and how it is said here
_TERM = "Give [cost.terms.NAME] an error and a weight"
_HINTS = {
    ("outputs", "output", "measurements", "observations", "readings"): (
        "For what the controller sees, give [sensors.NAME] what it `reads` and its `noise`. To "
        f"weigh an output: {_TERM}."
    ),
    ("uncertain", "uncertainty", "randomize", "randomise", "random"): (
        "Give each uncertain parameter a range under [vary], as in m = [0.15, 0.25]."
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
    top = _table(content, "", "", {"states": "[states.x1]"}, ("inputs", "cost", "version"))
    definition: dict[str, Any] = {"name": name} | _keywords(top, "")
    definition["time"] = str(definition["time"]).strip().lower()
    for section in ("states", "inputs"):
        tables = top.get(section, {})
        if not isinstance(tables, dict):
            raise InputError(
                f"{section} must be tables such as [{section}.name], got {brief(tables)}."
            )
        definition |= {row.keyword: {} for row in FIELDS if row.section == section}
        for variable, entry in tables.items():
            checked = _table(entry, section, f"{section}.{variable}")
            for keyword, value in _keywords(checked, section).items():
                definition[keyword][variable] = value
    return definition | _keywords(_table(top.get("cost", {}), "cost", "cost"), "cost")


def file_content(definition: Mapping[str, Any]) -> dict[str, Any]:
    """What a file holds for a definition in the form that `System.plain_definition` gives."""
    content: dict[str, Any] = {"version": _version(definition), "name": definition["name"]}
    for row in FIELDS:
        value = row.in_file(definition[row.keyword]) if row.keyword in definition else {}
        if value in ({}, [], ""):
            continue
        section = content.setdefault(row.section, {}) if row.section else content
        if "*" in row.place:
            for variable, entry in value.items():
                section.setdefault(variable, {})[row.key] = entry
        else:
            section[row.key] = value
    return content


def _version(definition: Mapping[str, Any]) -> int:
    """The oldest version that can say it all, so that earlier releases can read most files."""
    needed = []
    for row in FIELDS:
        if row.keyword in definition:
            needed.append(row.version)
            for version, is_used in row.later_forms.items():
                if is_used(definition[row.keyword], definition["parameters"]):
                    needed.append(version)
    return max(needed)


def _table(
    value: object,
    section: str,
    place: str,
    required: Mapping[str, str] | None = None,
    optional: tuple[str, ...] = (),
) -> dict[str, Any]:
    """A table whose keys are a section's fields, and any others that are named here."""
    rows = [row for row in FIELDS if row.section == section]
    examples = {row.key: row.example for row in rows if row.example} | dict(required or {})
    others = [row.key for row in rows if not row.example]
    return table(value, place, examples, [*others, *optional], _HINT_BY_KEY)


def _keywords(checked: Mapping[str, Any], section: str) -> dict[str, Any]:
    rows = (row for row in FIELDS if row.section == section and row.key in checked)
    return {row.keyword: checked[row.key] for row in rows}
