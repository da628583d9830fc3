"""The table of a System's fields. Keywords, system files, `replace` and the fingerprint follow it.

A new field needs a row here, a keyword of `System`, and a part of the System that uses its value.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, brief
from koopman_gym.systems import cost, fields
from koopman_gym.systems.angles import read_angles
from koopman_gym.systems.bounds import read_bounds
from koopman_gym.systems.equations import Equations
from koopman_gym.systems.observer import RIG_KEYS, read_observer
from koopman_gym.systems.plant import read_dt, read_limits, read_noise
from koopman_gym.systems.sensors import in_long_form, read_sensors
from koopman_gym.systems.starts import GAUSSIAN_KEYS, read_starts
from koopman_gym.systems.targets import read_target
from koopman_gym.systems.variation import read_vary
from koopman_gym.values import whole_number

MAX_STEPS = 10_000_000

Sections = Mapping[str, tuple[str, ...]]  # The names of the "states" and of the "inputs"


@dataclass(frozen=True)
class Field:
    """A keyword of System.

    Attributes:
        place: Its key in a system file. A star stands for each state or input.
        reader: Checks what was given, and evaluates any expressions. The value that it returns is
            made of numbers, text, arrays, lists, dicts and an Observer.
        is_setting: Whether `replace` and `gym.make` can set it.
        example: A line to suggest to a file that lacks the key. Without one, the key is optional.
        version: The version of system files that brought it. Past 1, a value that is empty or zero
            leaves no trace in a file or a fingerprint, and any other counts in both.
        later_forms: For each later version, whether a plain value uses a form that it brought.
    """

    keyword: str
    place: str
    reader: Callable[[Any, Equations], Any]
    is_setting: bool = True
    example: str = ""
    version: int = 1
    later_forms: Mapping[int, Callable[[Any, Mapping[str, float]], bool]] = field(
        default_factory=dict
    )

    @property
    def section(self) -> str:
        return self.place.split(".")[0] if "." in self.place else ""

    @property
    def key(self) -> str:
        return self.place.split(".")[-1]

    def read(self, given: Any, equations: Equations) -> tuple[Any, Any]:
        """The value; and the same with its expressions as written, to follow the parameters."""
        value = self.reader(given, equations)
        return value, value

    def merged(self, old: Any, new: Any, sections: Sections) -> Any:
        """What `replace` makes of it."""
        return new

    def in_file(self, plain: Any) -> Any:
        return plain


@dataclass(frozen=True)
class PerVariable(Field):
    """An entry for each state or input. Its `depth` is 0 for a number, and 1 for an interval."""

    depth: int = 0

    def read(self, given: Any, equations: Equations) -> tuple[Any, Any]:
        entries = self._entries(given, {"states": equations.states, "inputs": equations.inputs})
        value = self.reader(entries, equations)
        kept = {k: entry for k, entry in entries.items() if k in value or fields.has_text(entry)}
        return value, value | {k: _with_text(value.get(k), v, self.depth) for k, v in kept.items()}

    def merged(self, old: Any, new: Any, sections: Sections) -> Any:
        return self._entries(old, sections) | self._entries(new, sections)

    def _entries(self, given: Any, sections: Sections) -> dict[str, Any]:
        return fields.by_name(given, sections[self.section], self.keyword, depth=self.depth)


class Start(PerVariable):
    """An entry may be a Gaussian's table, and one such table may stand for all states."""

    def _entries(self, given: Any, sections: Sections) -> dict[str, Any]:
        states = sections[self.section]
        if isinstance(given, Mapping) and given and set(given) <= GAUSSIAN_KEYS.keys() - states:
            return dict.fromkeys(states, given)
        if fields.is_sequence(given) and any(isinstance(entry, Mapping) for entry in given):
            return fields.by_name(given, states, self.keyword, depth=0)
        return super()._entries(given, sections)


class Flags(Field):
    """A list of the states for which it is true."""

    def merged(self, old: Any, new: Any, sections: Sections) -> Any:
        return self.in_file(old or ()) | dict(new) if isinstance(new, Mapping) else new

    def in_file(self, plain: Any) -> Any:
        return dict.fromkeys(plain, True)


class Weight(Field):
    """A matrix."""

    def read(self, given: Any, equations: Equations) -> tuple[Any, Any]:
        value = self.reader(given, equations)
        return value, fields.plain(given, depth=2) if fields.has_text(given) else value

    def in_file(self, plain: Any) -> Any:
        if not plain or fields.has_text(plain):
            return plain
        diagonal = np.diagonal(plain)
        is_diagonal = np.count_nonzero(plain) == np.count_nonzero(diagonal)
        return diagonal.tolist() if is_diagonal else plain


class Named(Field):
    """Entries under names of the user's choice. An entry may be a table."""

    def read(self, given: Any, equations: Equations) -> tuple[Any, Any]:
        value = self.reader(given, equations)
        entries = {str(name): entry for name, entry in (given or {}).items()}
        return value, {name: _with_text(entry, entries[name]) for name, entry in value.items()}

    def merged(self, old: Any, new: Any, sections: Sections) -> Any:
        if new is None:
            return None
        if not isinstance(new, Mapping):
            raise InputError(f"{self.keyword} must be a dict of entries by name, got {brief(new)}.")
        return {**(old or {}), **new}


class SensorTables(Field):
    """Their order is the observation's, so `replace` takes the new ones alone."""

    def read(self, given: Any, equations: Equations) -> tuple[Any, Any]:
        entries = in_long_form(given, equations)
        value = self.reader(entries, equations)
        return value, {name: _with_text(entry, entries[name]) for name, entry in value.items()}


class Ranges(Named):
    """Or one share for all parameters, which stays a share. `replace` takes the new ones alone."""

    def read(self, given: Any, equations: Equations) -> tuple[Any, Any]:
        if given is None or isinstance(given, Mapping):
            return super().read(given, equations)
        return self.reader(given, equations), fields.plain(given, depth=0)

    def merged(self, old: Any, new: Any, sections: Sections) -> Any:
        return new


def _with_text(value: Any, given: Any, depth: int = 1) -> Any:
    if isinstance(given, Mapping):
        parts = {key.strip().lower(): part for key, part in given.items()}
        return {key: _with_text(part, parts.get(key)) for key, part in value.items()}
    return fields.plain(given, depth) if fields.has_text(given) else value


def _says(word: str) -> Callable[[Any, Mapping[str, float]], bool]:
    def is_said(entries: Any, parameters: Mapping[str, float]) -> bool:
        ends = (end for entry in entries.values() for end in np.ravel(entry))
        return any(fields.is_word(str(end), word, parameters) for end in ends)

    return is_said


def _has_text(weight: Any, _: Mapping[str, float]) -> bool:
    return fields.has_text(weight)


def _has_table(entries: Any, _: Mapping[str, float]) -> bool:
    return any(isinstance(entry, Mapping) for entry in entries.values())


# Files are written in this order, and stored fingerprints rely on it: new rows go last.
FIELDS = (
    Field("name", "name", lambda given, _: str(given), is_setting=False),
    Field("note", "note", lambda given, _: str(given), is_setting=False),
    Field(
        "time",
        "time",
        lambda _, equations: "discrete" if equations.discrete else "continuous",
        is_setting=False,
        example='time = "continuous"',
    ),
    Field("dt", "dt", read_dt),
    Field(
        "steps",
        "steps",
        lambda given, _: whole_number(given, "steps", most=MAX_STEPS),
        example="steps = 400",
    ),
    Field("parameters", "parameters", lambda _, equations: equations.parameters, is_setting=False),
    Named("definitions", "definitions", lambda _, equations: equations.definitions, version=2),
    Field(
        "equations",
        "states.*.equation",
        lambda _, equations: equations.texts,
        is_setting=False,
        example='equation = "-x1 + u"',
    ),
    Start(
        "start",
        "states.*.start",
        read_starts,
        depth=1,
        example="start = [-1, 1]",
        later_forms={3: _has_table},
    ),
    PerVariable("bounds", "states.*.bounds", read_bounds, depth=1, later_forms={2: _says("inf")}),
    Flags("angle", "states.*.angle", read_angles, version=2),
    PerVariable(
        "limits",
        "inputs.*.limits",
        read_limits,
        depth=1,
        example="limits = [-1, 1]. If it has no limit, give a huge one: limits = 1e9",
    ),
    Weight("Q", "cost.Q", cost.read_state_weight, later_forms={2: _has_text}),
    Weight("R", "cost.R", cost.read_input_weight, later_forms={2: _has_text}),
    Weight("Qf", "cost.Qf", cost.read_terminal_weight, version=2),
    PerVariable("noise", "states.*.noise", read_noise, version=2),
    PerVariable("target", "states.*.target", read_target, later_forms={2: _says("auto")}),
    Field(
        "observer",
        "observer",
        read_observer,
        is_setting=False,
        version=2,
        later_forms={3: lambda observer, _: not observer.keys().isdisjoint(RIG_KEYS)},
    ),
    Named("terms", "cost.terms", cost.read_terms, version=2),
    Ranges("vary", "vary", read_vary, version=3),
    SensorTables("sensors", "sensors", read_sensors, version=3),
)
SETTINGS = {row.keyword: row for row in FIELDS if row.is_setting}
