"""Candidate terms: monomials in the states and inputs, then the user's own functions.

An angle enters the monomials by its sine and cosine. Only a map has the angle itself as a term,
which carries it over to the next step.
"""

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
from koopman_gym.identification.angles import Angle
from koopman_gym.identification.measurements import Measurements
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

_HARMONICS = ("sin", "cos")


@dataclass(frozen=True, eq=False)
class Library:
    """`powers` has a column for each variable, and then for each angle's sine and cosine."""

    variables: tuple[str, ...]
    powers: Powers
    functions: tuple[str, ...] = ()
    angles: tuple[Angle, ...] = ()

    @classmethod
    def polynomial(
        cls,
        variables: tuple[str, ...],
        degree: int,
        functions: Any = (),
        angles: tuple[Angle, ...] = (),
    ) -> "Library":
        if not isinstance(functions, list | tuple) or len(functions) > MAX_TERMS:
            raise InputError(
                f"functions must be a list such as ['sin(x1)'], got {brief(functions)}."
            )
        count = len(variables) + len(angles)
        if (size := math.comb(count + degree, degree)) > MAX_TERMS:
            raise InputError(
                f"The library is too large for memory: degree {degree} in {count} variables "
                f"has {size:,} terms, past the limit of {MAX_TERMS:,}. Use a lower degree."
            )
        texts = tuple(equation_text(function, "functions") for function in functions)
        library = cls(variables, np.zeros((size, count + len(angles)), np.int64), texts, angles)
        library.powers[:, library.is_factor] = monomial_powers(count, degree, MAX_TERMS)
        harmonics = library._factor_names[len(variables) :]
        texts = tuple(t for t in map(format_expression, library._parsed) if t not in harmonics)
        return replace(library, functions=texts)

    @classmethod
    def for_data(cls, data: Measurements, degree: int, functions: Any = ()) -> "Library":
        variables = data.state_names + data.input_names
        library = cls.polynomial(variables, degree, functions, data.angles)
        if not data.discrete:
            return library
        themselves = np.eye(library.powers.shape[1], dtype=np.int64)[~library.is_factor]
        return replace(library, powers=np.insert(library.powers, 1, themselves, axis=0))

    @cached_property
    def names(self) -> list[str]:
        return [*(monomial_name(self._factor_names, row) for row in self.powers), *self.functions]

    @cached_property
    def keys(self) -> list[object]:
        """Like `names`, but quick."""
        return [*(row.tobytes() for row in self.powers), *self.functions]

    @cached_property
    def degrees(self) -> Powers:
        """A user's function counts as degree 1: it is there because it is expected."""
        return np.concatenate([self.powers.sum(axis=1), np.ones(len(self.functions), dtype=int)])

    @property
    def is_factor(self) -> Mask:
        """The columns of `powers` that products are made of: all but the angles themselves."""
        return ~np.isin(self._factor_names, [angle.name for angle in self.angles])

    def carried(self, n: int) -> Array:
        """(n, p): the weights that are known beforehand, 1 for an angle in its own next value."""
        weights = np.zeros((n, len(self.degrees)))
        weights[:, : len(self.powers)] = (self.powers * ~self.is_factor)[:, :n].T
        return weights

    @property
    def expressions(self) -> list[Expr]:
        harmonics = (self._parse(text) for text in self._factor_names[len(self.variables) :])
        return [*monomial_expressions((*self.symbols, *harmonics), self.powers), *self._parsed]

    def uses(self, variables: Sequence[str]) -> Mask:
        """Which terms hold any of these variables."""
        sources = [*self.variables, *(angle.name for angle in self.angles for _ in _HARMONICS)]
        symbols, columns = set(map(sympy.Symbol, variables)), np.isin(sources, variables)
        own = [bool(function.free_symbols & symbols) for function in self._parsed]
        return np.concatenate([self.powers[:, columns].any(axis=1), np.array(own, dtype=bool)])

    def subset(self, kept: Mask) -> "Library":
        own = kept[len(self.powers) :]
        functions = tuple(text for text, keep in zip(self.functions, own, strict=True) if keep)
        return replace(self, powers=self.powers[kept[: len(self.powers)]], functions=functions)

    def joined(self, *others: "Library") -> "Library":
        """With the others' monomials too, in order of degree."""
        powers = np.vstack([library.powers for library in (self, *others)])
        powers = powers[list({row.tobytes(): i for i, row in enumerate(powers)}.values())]
        return replace(self, powers=powers[np.argsort(powers.sum(axis=1), kind="stable")])

    def places(self, part: "Library") -> list[int]:
        """Where each term of a part of it is."""
        places = {key: place for place, key in enumerate(self.keys)}
        return [places[key] for key in part.keys]

    def __call__(self, x: Array, u: Array) -> Array:
        """The terms (..., p) at states (..., n) and inputs (..., m)."""
        points = factors = np.concatenate([x, u], axis=-1)
        for angle in self.angles:
            radians = points[..., [self.variables.index(angle.name)]] * (math.tau / angle.turn)
            factors = np.concatenate([factors, np.sin(radians), np.cos(radians)], axis=-1)
        values = monomial_values(factors, self.powers)
        return np.concatenate([values, self._own(points)], axis=-1) if self.functions else values

    def __reduce__(self) -> tuple[Any, ...]:
        return Library, (self.variables, self.powers, self.functions, self.angles)

    @cached_property
    def symbols(self) -> tuple[Expr, ...]:
        return tuple(map(sympy.Symbol, self.variables))

    @property
    def _factor_names(self) -> list[str]:
        harmonics = (f"{name}({angle.radians})" for angle in self.angles for name in _HARMONICS)
        return [*self.variables, *harmonics]

    def _parse(self, text: str) -> Expr:
        return parse(text, dict(zip(self.variables, self.symbols, strict=True)), "functions")

    @cached_property
    def _parsed(self) -> list[Expr]:
        return list(map(self._parse, self.functions))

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

    @classmethod
    def stacked(cls, library: Library, parts: Sequence["Combination"]) -> "Combination":
        """One function from each part, and what the `library` carries over."""
        whole = library.joined(*(part.library for part in parts))
        weights = whole.carried(len(parts))
        for row, part in zip(weights, parts, strict=True):
            row[whole.places(part.library)] += part.weights[0]
        return cls.of(whole, weights)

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
        slopes = np.empty((*x.shape[:-1], len(self.weights), len(scale)))
        for i, h in enumerate(1e-5 * np.diag(scale)):
            part = self._parts[i]
            slopes[..., i] = (part(x + h, u) - part(x - h, u)) / (2 * h[i])
        return np.nan_to_num(slopes, copy=False, posinf=0, neginf=0)

    @cached_property
    def _parts(self) -> list["Combination"]:
        """For each variable, the terms that hold it."""
        masks = (self.library.uses([name]) for name in self.library.variables)
        return [Combination(self.library.subset(mask), self.weights[:, mask]) for mask in masks]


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
