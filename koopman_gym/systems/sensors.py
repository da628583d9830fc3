"""What a controller reads: y = h(x, drawn parameters) + Gaussian noise, anew at each step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.expressions.codegen import ArrayFunction
from koopman_gym.expressions.formatting import format_expression
from koopman_gym.expressions.functions import Expr
from koopman_gym.files.toml import table
from koopman_gym.systems import fields
from koopman_gym.systems.equations import MAX_VARIABLES, Equations, joined
from koopman_gym.systems.variation import Variation
from koopman_gym.values import Array, Mask, whole_number

_EXAMPLE = "{'th': 0.01, 'height': {'reads': 'l*cos(th)', 'noise': 0.01}}"
_MOST_DEVIATIONS = 8.0  # No noise that an episode draws is larger.


@dataclass(frozen=True, eq=False)
class Sensors:
    """The p readings. Where none are `declared`, they are the states, without noise.

    `expressions` are in the states and the drawn parameters. `noise` (p,) are standard deviations.
    """

    names: tuple[str, ...]
    expressions: tuple[Expr, ...]
    noise: Array
    declared: bool
    variation: Variation

    @classmethod
    def of(cls, equations: Equations, variation: Variation, values: Mapping[str, Any]) -> "Sensors":
        """From the fields' values."""
        given = values["sensors"]
        if not given:
            states = equations.states
            return cls(states, equations.state_symbols, np.zeros(len(states)), False, variation)
        expressions = [_parsed(name, s["reads"], variation.equations) for name, s in given.items()]
        noise = np.array([sensor["noise"] for sensor in given.values()])
        return cls(tuple(given), tuple(expressions), noise, True, variation)

    @property
    def arguments(self) -> tuple[Expr, ...]:
        """The symbols of the states, and then of the drawn parameters."""
        return self.variation.equations.state_symbols

    @property
    def _state_symbols(self) -> tuple[Expr, ...]:
        return self.arguments[: len(self.arguments) - len(self.variation.names)]

    @cached_property
    def _evaluate(self) -> ArrayFunction:
        return ArrayFunction(self.expressions, self.arguments)

    def read(self, x: Array, drawn: Array | None = None) -> Array:
        """The readings (..., p) of states (..., n) without noise. `drawn` is nominal by default."""
        if not self.declared:
            return x
        return self._evaluate(joined(x, self.variation.nominal if drawn is None else drawn))

    def check_defined(self, target: Array) -> None:
        if self.declared and not (is_finite := np.isfinite(self.read(target))).all():
            name = self.names[is_finite.argmin()]
            raise InputError(f"sensors.{name}.reads is not finite at the target. Change either.")

    @cached_property
    def slopes(self) -> Array:
        """(p, n + q): each reading's slopes. A row is NaN unless that reading is affine."""
        rows = np.zeros((len(self.names), len(self.arguments)))
        columns = {symbol: i for i, symbol in enumerate(self.arguments)}
        for row, expression in zip(rows, self.expressions, strict=True):
            if not fields.is_linear(expression):
                row[:] = np.nan
                continue
            for symbol in expression.free_symbols:
                row[columns[symbol]] = float(expression.diff(symbol))
        return rows

    @cached_property
    def shown(self) -> list[int | None]:
        """For each reading, the index of the state that it reads as it is, if there is one."""
        indices = {symbol: i for i, symbol in enumerate(self._state_symbols)}
        return [indices.get(expression) for expression in self.expressions]

    @cached_property
    def own_sensors(self) -> dict[int, int]:
        """For each of the `arguments` that has affine sensors to itself, the least noisy."""
        found = {}
        for i in np.argsort(-self.noise).tolist():
            read = np.flatnonzero(self.slopes[i]).tolist()
            if len(read) == 1 and not np.isnan(self.slopes[i, read[0]]):
                found[read[0]] = i
        return found

    @cached_property
    def exact_sensors(self) -> dict[int, int]:
        """Those of the `own_sensors` that have no noise."""
        return {variable: i for variable, i in self.own_sensors.items() if self.noise[i] == 0}

    @cached_property
    def exactly_read(self) -> Mask:
        """(n + q,): which of the `arguments` have one of those."""
        return np.isin(range(len(self.arguments)), list(self.exact_sensors))

    def box(self, states: Array) -> Array:
        """(p, 2): holds every reading of states within `states` (n, 2). It may be infinite."""
        if not self.declared:
            return states
        n = len(states)
        offsets, slopes = self.read(np.zeros(n)), self.slopes[:, :n]
        ends = np.sort(slopes[:, :, None] * states, axis=2).sum(axis=1) + offsets[:, None]
        # A reset may put a parameter outside its range.
        is_bounded = ~(self.slopes[:, n:] != 0).any(axis=1) & np.isfinite(ends).all(axis=1)
        ends += np.outer(_MOST_DEVIATIONS * self.noise, [-1, 1])
        return np.where(is_bounded[:, None], ends, [-np.inf, np.inf])

    @cached_property
    def symbols(self) -> tuple[Expr, ...]:
        """What stands for each reading in a law: its own name, which may be a state's."""
        return tuple(map(sympy.Symbol, self.names))

    def check_covers(self, expressions: Sequence[Expr], user: str) -> None:
        """That these are functions of the `symbols`."""
        needed = {symbol for expression in expressions for symbol in expression.free_symbols}
        if unread := sorted(map(str, needed - set(self.symbols))):
            raise InputError(
                f"{user} uses {', '.join(unread)}, but the readings are "
                f"({', '.join(self.names)}). Write it in those, or add a sensor of that name."
            )

    def __str__(self) -> str:
        def described(name: str, expression: Expr, noise: float) -> str:
            text = format_expression(expression)
            reading = name if text == name else f"{name} = {text}"
            return f"{reading} with noise {noise:g}" if noise else f"{reading} exactly"

        return ", ".join(map(described, self.names, self.expressions, self.noise.tolist()))


def in_long_form(given: Any, equations: Equations) -> dict[str, dict[str, Any]]:
    """Each sensor as a table with `reads` and `noise`."""
    sensors = {}
    for name, entry in fields.named({} if given is None else given, "sensors", _EXAMPLE).items():
        place = f"sensors.{name}"
        parts = dict(entry) if isinstance(entry, Mapping) else {"noise": entry}
        parts = table(parts, place, {}, ("reads", "noise"))
        if "reads" not in parts and name not in equations.names.meanings:
            choices = [*equations.states, *equations.definitions]
            raise InputError(
                f"{place} reads nothing. Give it an expression, as in {_EXAMPLE}, or the name of "
                f"a state. {unknown('state', name, choices)}"
            )
        sensors[name] = {"reads": parts.get("reads", name), "noise": parts.get("noise", 0.0)}
    whole_number(len(sensors), "The number of sensors", 0, MAX_VARIABLES)
    return sensors


def read_sensors(given: Mapping[str, Any], equations: Equations) -> dict[str, dict[str, Any]]:
    """From the long form: what each `reads` as text, and its `noise` as a number."""
    constants = equations.names.constants
    return {
        name: {
            "reads": fields.equation_text(sensor["reads"], f"sensors.{name}.reads"),
            "noise": fields.deviation(sensor["noise"], constants, f"sensors.{name}.noise"),
        }
        for name, sensor in given.items()
    }


def _parsed(name: str, text: str, equations: Equations) -> Expr:
    place = f"sensors.{name}.reads"
    expression = equations.names.parse(text, place)
    if inputs := sorted(map(str, expression.free_symbols & set(equations.input_symbols))):
        raise InputError(
            f"{place} uses the input {inputs[0]}, but a reading is taken before the input is "
            "chosen. Read states and parameters only; an actuator with a lag is a state."
        )
    if not expression.free_symbols:
        raise InputError(
            f"{place} reads nothing: {brief(text)} is a constant. Use a state, or a parameter "
            "that is in `vary`."
        )
    return expression
