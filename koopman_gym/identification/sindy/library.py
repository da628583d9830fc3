"""Candidate terms: monomials in the states and inputs, then the user's own functions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from koopman_gym.compiler import traced
from koopman_gym.compiler.program import Program
from koopman_gym.errors import InputError, brief
from koopman_gym.expressions.codegen import ArrayFunction, as_function
from koopman_gym.expressions.formatting import format_expression, monomial_name
from koopman_gym.expressions.functions import Expr
from koopman_gym.expressions.parser import parse
from koopman_gym.koopman.observables import (
    Powers,
    monomial_expressions,
    monomial_powers,
    monomial_values,
)
from koopman_gym.simulation.schemes import fixed_substeps
from koopman_gym.systems.fields import equation_text
from koopman_gym.values import Array, Mask

if TYPE_CHECKING:
    from koopman_gym.compiler.machine_code import NativeFunction

MAX_TERMS = 1500


@dataclass(frozen=True, eq=False)
class Library:
    variables: tuple[str, ...]
    powers: Powers
    functions: tuple[str, ...] = ()

    @classmethod
    def polynomial(cls, variables: tuple[str, ...], degree: int, functions: Any = ()) -> "Library":
        if not isinstance(functions, list | tuple) or len(functions) > MAX_TERMS:
            raise InputError(
                f"functions must be a list such as ['sin(x1)'], got {brief(functions)}."
            )
        if (size := math.comb(len(variables) + degree, degree)) > MAX_TERMS:
            raise InputError(
                f"The library is too large for memory: degree {degree} in {len(variables)} "
                "variables "
                f"has {size:,} terms, past the limit of {MAX_TERMS:,}. Use a lower degree."
            )
        texts = tuple(equation_text(function, "functions") for function in functions)
        library = cls(variables, monomial_powers(len(variables), degree, MAX_TERMS), texts)
        return replace(library, functions=tuple(map(format_expression, library._parsed)))

    @cached_property
    def names(self) -> list[str]:
        return [*(monomial_name(self.variables, row) for row in self.powers), *self.functions]

    @cached_property
    def degrees(self) -> Powers:
        """A user's function counts as degree 1: it is there because it is expected."""
        return np.concatenate([self.powers.sum(axis=1), np.ones(len(self.functions), dtype=int)])

    @property
    def expressions(self) -> list[Expr]:
        return [*monomial_expressions(self.symbols, self.powers), *self._parsed]

    def uses(self, variables: Sequence[str]) -> Mask:
        """Which terms hold any of these variables."""
        symbols, columns = set(map(sympy.Symbol, variables)), np.isin(self.variables, variables)
        own = [bool(function.free_symbols & symbols) for function in self._parsed]
        return np.concatenate([self.powers[:, columns].any(axis=1), np.array(own, dtype=bool)])

    def subset(self, kept: Mask) -> "Library":
        own = kept[len(self.powers) :]
        functions = tuple(text for text, keep in zip(self.functions, own, strict=True) if keep)
        return Library(self.variables, self.powers[kept[: len(self.powers)]], functions)

    def __call__(self, x: Array, u: Array) -> Array:
        """The terms (..., p) at states (..., n) and inputs (..., m)."""
        points = np.concatenate([x, u], axis=-1)
        values = monomial_values(points, self.powers)
        return np.concatenate([values, self._own(points)], axis=-1) if self.functions else values

    def __reduce__(self) -> tuple[Any, ...]:
        return Library, (self.variables, self.powers, self.functions)

    @cached_property
    def symbols(self) -> tuple[Expr, ...]:
        return tuple(map(sympy.Symbol, self.variables))

    @cached_property
    def _parsed(self) -> list[Expr]:
        names = dict(zip(self.variables, self.symbols, strict=True))
        return [parse(text, names, "functions") for text in self.functions]

    @cached_property
    def _own(self) -> ArrayFunction:
        return ArrayFunction(self._parsed, self.symbols)


@dataclass(frozen=True, eq=False)
class Combination:
    """The functions `weights @ terms`, one a row of `weights`."""

    library: Library
    weights: Array

    @classmethod
    def of(cls, library: Library, weights: Array) -> "Combination":
        """With only the terms that have a weight."""
        used = np.asarray((weights != 0).any(axis=0))
        return cls(library.subset(used), weights[:, used])

    def __call__(self, x: Array, u: Array) -> Array:
        return self.library(x, u) @ self.weights.T

    def native_step(self, n: int, h: float | None) -> "NativeFunction":
        """Machine code from arrays of n states and of the inputs to the next states: one
        Runge-Kutta step of length h with these functions as rates, or without h as a map."""
        compiled: dict[float | None, NativeFunction] = vars(self).setdefault("_compiled", {})
        if h not in compiled:
            from koopman_gym.compiler import machine_code  # It loads numba.

            compiled[h] = machine_code.NativeFunction(self._step_program(n, h))
        return compiled[h]

    def _step_program(self, n: int, h: float | None) -> Program:
        library, rows = self.library, self.weights.tolist()
        terms = as_function(library.expressions, library.symbols, traced.FUNCTIONS)

        def step(x: Any, u: Any) -> dict[str, list[Any]]:
            def functions(y: Any) -> Any:
                values = terms([*y, *u])
                pairs = [[(w, v) for w, v in zip(row, values, strict=True) if w] for row in rows]
                return np.array([sum((w * v for w, v in row), 0.0) for row in pairs], dtype=object)

            y = np.array(list(x), dtype=object)
            return {"next": list(functions(y) if h is None else fixed_substeps(functions, y, h, 1))}

        return traced.trace(step, x=n, u=len(library.variables) - n)

    def __reduce__(self) -> tuple[Any, ...]:
        return Combination, (self.library, self.weights)

    def slopes(self, x: Array, u: Array, scale: Array) -> Array:
        """Derivatives (..., functions, n) by central differences, with steps set by `scale`."""
        steps = 1e-5 * np.diag(scale)
        columns = [(self(x + h, u) - self(x - h, u)) / (2 * h.max()) for h in steps]
        return np.asarray(np.nan_to_num(np.stack(columns, axis=-1), posinf=0, neginf=0))


def highest_degree(variables: int, terms: int, most: int) -> int:
    """The highest degree from 1 to `most` whose library has no more than so many terms."""
    return max((d for d in range(2, most + 1) if math.comb(variables + d, d) <= terms), default=1)


def kick_operator(library: Library, variances: Array, whole: bool) -> Array:
    """Row j has the mean change of term j, in the library's terms, when the states get independent
    Gaussian kicks. Unless `whole`, that is to first order in the variances, as for a flow.

    A user's own function is taken not to change.
    """
    places = {tuple(row): place for place, row in enumerate(library.powers.tolist())}
    generator = np.zeros((len(library.names),) * 2)
    for powers, place in places.items():
        for i in (i for i in range(len(variances)) if powers[i] > 1):
            lower = places[(*powers[:i], powers[i] - 2, *powers[i + 1 :])]
            generator[place, lower] = math.comb(powers[i], 2) * variances[i]
    change, term = generator.copy(), generator
    for order in range(2, int(library.degrees.max()) // 2 + 1) if whole else ():
        term = term @ generator / order
        change += term
    return change
