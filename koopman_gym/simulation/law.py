"""A feedback law in a form that runs both in plain Python and in the compiled rollout."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from koopman_gym.expressions import codegen
from koopman_gym.expressions.codegen import numbered, packed
from koopman_gym.expressions.functions import Expr
from koopman_gym.systems.system import System
from koopman_gym.values import Array


class ConstantTable:
    """Moves numbers out of generated source, so that one compiled kernel serves any values."""

    def __init__(self) -> None:
        self.values: list[float] = []

    def add(self, value: float) -> str:
        self.values.append(value)
        return f"p{len(self.values) - 1}"

    def loads(self, first: int = 0) -> list[str]:
        """Lines that read the constants from index `first` on out of the table `p`."""
        return [f"p{index} = p[{index}]" for index in range(first, len(self.values))]


@dataclass(frozen=True, eq=False)
class FeedbackLaw:
    """Generated lines that set u0, u1, ... from x0, x1, ... and a table of numbers `p`.

    `setup` reads only the table, and runs once for many states.
    """

    n: int
    m: int
    setup: tuple[str, ...]
    body: tuple[str, ...]
    table: Array

    @classmethod
    def from_expressions(cls, system: System, expressions: Sequence[Expr]) -> "FeedbackLaw":
        """The law whose inputs are these expressions of the state."""
        table = ConstantTable()
        variables = system.variable_names("x")
        body = codegen.assignments(numbered("u", system.m), expressions, variables, table.add)
        return cls(system.n, system.m, tuple(table.loads()), tuple(body), np.array(table.values))

    @cached_property
    def function(self) -> Callable[[Sequence[float]], tuple[float, ...]]:
        """The law in plain Python, before any clipping."""
        unpack, result = packed(numbered("x", self.n)), packed(numbered("u", self.m))
        law = codegen.function_source("law(x)", [f"{unpack} = x", *self.body, f"return {result}"])
        scope = {**codegen.FLOAT_FUNCTIONS, "p": self.table.tolist()}
        return codegen.define([*self.setup, *law], scope)["law"]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "function"}
