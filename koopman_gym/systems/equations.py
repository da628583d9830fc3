"""A plant's equations, x' = f(x, u) or x+ = f(x, u), and the names that they use."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, unknown
from koopman_gym.expressions.codegen import ArrayFunction
from koopman_gym.expressions.functions import Expr
from koopman_gym.systems import fields
from koopman_gym.systems.names import Names
from koopman_gym.values import Array, Mask, whole_number

MAX_VARIABLES = 500
MAX_TEXT = 500_000


@dataclass(frozen=True, eq=False)
class Equations:
    """`texts` and `definitions` are as written. `expressions` have the parameters filled in."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    discrete: bool
    parameters: Mapping[str, float]
    definitions: Mapping[str, str]
    texts: Mapping[str, str]
    names: Names
    expressions: tuple[Expr, ...]

    @cached_property
    def state_symbols(self) -> tuple[Expr, ...]:
        return tuple(self.names.meanings[name] for name in self.states)

    @cached_property
    def input_symbols(self) -> tuple[Expr, ...]:
        return tuple(self.names.meanings[name] for name in self.inputs)

    @property
    def symbols(self) -> tuple[Expr, ...]:
        return self.state_symbols + self.input_symbols

    @cached_property
    def evaluate(self) -> ArrayFunction:
        """f at rows (x, u)."""
        return ArrayFunction(self.expressions, self.symbols)

    @cached_property
    def references(self) -> Mask:
        """(n,): the states that no input reaches, such as a set point, a sine or a clock.

        A state is reached if its equation has an input in it, or a state that is reached.
        """
        uses = [expression.free_symbols for expression in self.expressions]
        is_reference = np.ones(len(self.states), dtype=bool)
        newly_reached = set(self.input_symbols)
        while newly_reached:
            touched = is_reference & [not symbols.isdisjoint(newly_reached) for symbols in uses]
            is_reference &= ~touched
            newly_reached = {self.state_symbols[i] for i in np.flatnonzero(touched)}
        return is_reference

    @cached_property
    def stay_put(self) -> Mask:
        """(n,): the states that never move, such as a set point or a drawn parameter."""
        rows = zip(self.state_symbols, self.expressions, strict=True)
        return np.array([row == x if self.discrete else bool(row.is_zero) for x, row in rows])

    def with_parameters(self, parameters: Mapping[str, float]) -> "Equations":
        return _parsed(self.texts, self.inputs, self.discrete, parameters, self.definitions)

    def with_as_states(self, parameters: Collection[str]) -> "Equations":
        """With these parameters as further states, which stay put."""
        if not parameters:
            return self
        texts = {**self.texts, **{name: name if self.discrete else "0" for name in parameters}}
        others = {name: v for name, v in self.parameters.items() if name not in parameters}
        return _parsed(texts, self.inputs, self.discrete, others, self.definitions)

    def __str__(self) -> str:
        mark = "+" if self.discrete else "'"
        lines = [f"{name}{mark} = {text}" for name, text in self.texts.items()]
        lines += [f"where {name} = {text}" for name, text in self.definitions.items()]
        if self.parameters:
            lines.append(f"with {fields.listed(self.parameters)}")
        return "\n".join(lines)


def joined(x: Array, u: Array) -> Array:
    """Rows (x, u), from states (..., n) and inputs (..., m) that broadcast."""
    n, batch = x.shape[-1], np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
    points = np.empty((*batch, n + u.shape[-1]))
    points[..., :n], points[..., n:] = x, u
    return points


def read_equations(
    equations: Any, limits: Any, parameters: Any, definitions: Any, time: Any
) -> Equations:
    """From System's keywords. The keys of `limits` name the inputs."""
    states = fields.named(equations, "equations", "{'x': 'x^2 + u'}")
    inputs = fields.named({} if limits is None else limits, "limits", "{'u': (-1, 1)}")
    given = fields.named({} if parameters is None else parameters, "parameters", "{'mu': 1}")
    defined = fields.named(definitions or {}, "definitions", "{'J': 'm*l^2'}")
    fields.check_distinct(states=states, inputs=inputs, parameters=given, definitions=defined)
    whole_number(len(states), "The number of states", most=MAX_VARIABLES)
    whole_number(len(inputs), "The number of inputs", 0, MAX_VARIABLES)
    numbers = {k: fields.constant(v, {}, f"parameters.{k}") for k, v in given.items()}
    if time not in ("continuous", "discrete"):
        raise InputError(unknown("time", time, ["continuous", "discrete"]))
    texts = {k: fields.equation_text(v, f"states.{k}.equation") for k, v in states.items()}
    meant = {k: fields.equation_text(v, f"definitions.{k}") for k, v in defined.items()}
    length = sum(map(len, [*texts.values(), *meant.values()]))
    whole_number(length, "The equations' length", 0, MAX_TEXT)
    return _parsed(texts, tuple(inputs), time == "discrete", numbers, meant)


def _parsed(
    texts: Mapping[str, str],
    inputs: tuple[str, ...],
    discrete: bool,
    parameters: Mapping[str, float],
    definitions: Mapping[str, str],
) -> Equations:
    names = Names(parameters, (*texts, *inputs), definitions)
    return Equations(
        states=tuple(texts),
        inputs=inputs,
        discrete=discrete,
        parameters=MappingProxyType(parameters),
        definitions=MappingProxyType(definitions),
        texts=MappingProxyType(texts),
        names=names,
        expressions=tuple(names.parse(v, f"states.{k}.equation") for k, v in texts.items()),
    )
