"""Functions of the state that a user names: monomials up to a degree, or expressions."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import sympy
from numpy.typing import NDArray

from koopman_gym.errors import InputError
from koopman_gym.expressions.functions import Expr
from koopman_gym.expressions.parser import parse
from koopman_gym.systems.fields import equation_text
from koopman_gym.systems.system import System
from koopman_gym.values import Array

Powers = NDArray[np.int64]


def monomial_powers(count: int, degree: int, limit: int) -> Powers:
    """A row of exponents for each monomial in `count` variables: 1, x1, x2, x1^2, x1*x2, ..."""
    size = math.comb(count + degree, degree)
    if size > limit:
        raise InputError(
            f"Degree {degree} in {count} variables makes {size:,} terms, past the limit of "
            f"{limit:,}. Use a lower degree or fewer variables."
        )
    factors = (
        np.array(choice, dtype=np.int64)
        for order in range(degree + 1)
        for choice in itertools.combinations_with_replacement(range(count), order)
    )
    return np.array([np.bincount(choice, minlength=count) for choice in factors])


def monomial_values(points: Array, powers: Powers) -> Array:
    """The monomials (..., terms) at points (..., variables)."""
    columns = np.ascontiguousarray(np.moveaxis(points, -1, 0))
    values = np.ones((len(powers), *points.shape[:-1]))
    known: dict[tuple[int, ...], int] = {}
    places = np.arange(len(columns))
    with np.errstate(all="ignore"):
        for index, row in enumerate(powers):
            factors = tuple(places.repeat(row).tolist())
            if factors and (parent := known.get(factors[:-1])) is not None:
                values[index] = values[parent] * columns[factors[-1]]
            else:
                for factor in factors:
                    values[index] *= columns[factor]
            known[factors] = index
    return np.moveaxis(values, 0, -1)


def monomial_expressions(symbols: tuple[Expr, ...], powers: Powers) -> list[Expr]:
    return [sympy.Mul(*map(pow, symbols, row)) for row in powers.tolist()]


def parse_observable(
    system: System, text: object, label: str, defined: Mapping[str, Expr] | None = None
) -> Expr:
    """A function of the states, parameters and definitions, and of any names already `defined`."""
    names = {**(defined or {}), **_names_without_inputs(system)}
    return parse(equation_text(text, label), names, label)


def parse_in_readings(system: System, text: object, label: str) -> Expr:
    """Likewise, but a sensor's name stands for its reading. See `Sensors.symbols`."""
    readings = dict(zip(system.readings, system.sensors.symbols, strict=True))
    return parse(equation_text(text, label), _names_without_inputs(system) | readings, label)


def _names_without_inputs(system: System) -> dict[str, Expr]:
    inputs = set(system.input_symbols)
    return {k: v for k, v in system.meanings.items() if inputs.isdisjoint(v.free_symbols)}


def sample_states(system: System, count: int) -> Array:
    """Seeded points that fill the box of starts, widened where it has no width."""
    low, high = system.start.T
    pad = np.where(low == high, 0.5 * system.scales.states, 0.0)
    return np.random.default_rng(0).uniform(low - pad, high + pad, (count, system.n))
