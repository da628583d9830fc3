"""Carleman truncations: the Koopman operator on monomials, with all past an order dropped.

Equations that are not polynomials are replaced by their Taylor series to that order.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import mpmath
import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike

from koopman_gym.errors import InputError
from koopman_gym.expressions.codegen import function_name
from koopman_gym.expressions.formatting import monomial_name
from koopman_gym.expressions.functions import Expr
from koopman_gym.koopman.observables import Powers, monomial_powers, monomial_values
from koopman_gym.systems.field_table import MAX_STEPS
from koopman_gym.systems.system import System
from koopman_gym.values import Array, last_axis, whole_number

MAX_ORDER = 100
MAX_SIZE = 2000


@dataclass(frozen=True, eq=False)
class Truncation:
    """y' (or y+) = K y for the monomials y of x - centre, with u = 0."""

    system: System
    order: int
    centre: Array
    powers: Powers
    K: Array

    @property
    def observables(self) -> tuple[str, ...]:
        names = list(self.system.states)
        for i in np.flatnonzero(self.centre):
            sign = "+" if self.centre[i] < 0 else "-"
            names[i] = f"({names[i]} {sign} {abs(self.centre[i]):g})"
        return tuple(monomial_name(names, row) for row in self.powers)

    def predict(self, x0: ArrayLike, steps: int) -> Array:
        """The next `steps` states (..., steps, n) from starts (..., n)."""
        system, starts = self.system, last_axis(x0, self.system.n, "x0")
        # The exponential needs monomials of like size. Powers of 2 get there with no rounding.
        bits = np.frexp(system.scales.states)[1]
        y, states = monomial_values(np.ldexp(starts - self.centre, -bits), self.powers), []
        with np.errstate(all="ignore"):
            monomial_bits = self.powers @ bits
            K = np.ldexp(self.K, monomial_bits - monomial_bits[:, None])
            step = K if system.discrete else scipy.linalg.expm(K * system.dt)
            for _ in range(whole_number(steps, "steps", most=MAX_STEPS)):
                y = y @ step.T
                states.append(np.ldexp(y[..., : system.n], bits) + self.centre)
        return np.stack(states, axis=-2)


def carleman(system: System, order: int) -> Truncation:
    """The truncation about the origin, or about the target if the origin has no Taylor series."""
    order = whole_number(order, "order", most=MAX_ORDER)
    powers = monomial_powers(system.n, order, MAX_SIZE)
    for centre in (np.zeros(system.n), system.target):
        try:
            with np.errstate(over="raise", invalid="raise"):
                K = _PowerSeries(system, powers, centre).operator()
        except (ArithmeticError, ValueError):
            continue
        if np.isfinite(K).all():
            kept = list(range(1, len(K)))
            if K[1:, 0].any():
                kept.append(0)  # The constant goes last.
            return Truncation(system, order, centre, powers[kept], K[np.ix_(kept, kept)])
    raise InputError(
        f"The equations have no finite Taylor series of order {order} at the origin or the target. "
        "Use a lower order, or a target at which they are smooth."
    )


class _PowerSeries:
    """Arithmetic on truncated power series, each a vector of the monomials' coefficients."""

    def __init__(self, system: System, powers: Powers, centre: Array) -> None:
        self._system, self._powers = system, powers
        self._degrees = powers.sum(axis=1)
        self._index = {tuple(row): i for i, row in enumerate(powers.tolist())}
        self._shifts: dict[int, list[int]] = {}
        self._one: Array = np.eye(1, len(powers))[0]
        self._known: dict[Expr, Array] = dict.fromkeys(system.input_symbols, 0 * self._one)
        for i, symbol in enumerate(system.state_symbols):
            self._known[symbol] = centre[i] * self._one + np.eye(1, len(powers), i + 1)[0]
        self._offsets = centre if system.discrete else 0 * centre

    def operator(self) -> Array:
        fields = zip(self._system.expressions, self._offsets, strict=True)
        times = [self._times(self._of(f) - offset * self._one) for f, offset in fields]
        K = np.zeros((len(self._powers),) * 2)
        K[0, 0] = self._system.discrete
        for k, row in enumerate(self._powers[1:], 1):
            for i in np.flatnonzero(row):
                lower = self._index[tuple(row - (np.arange(len(row)) == i))]
                if self._system.discrete:
                    K[k] = times[i] @ K[lower]
                    break
                K[k] += row[i] * times[i][:, [lower]].toarray()[:, 0]
        return K

    def _times(self, series: Array) -> Any:
        """The sparse matrix that multiplies by `series`."""
        rows: list[int] = []
        columns: list[int] = []
        values = []
        for j in np.flatnonzero(series).tolist():
            if j not in self._shifts:
                fits = self._powers[self._degrees + self._degrees[j] <= self._degrees[-1]]
                self._shifts[j] = [self._index[tuple(p)] for p in (fits + self._powers[j]).tolist()]
            rows += self._shifts[j]
            columns += range(len(self._shifts[j]))
            values += [series[j]] * len(self._shifts[j])
        return scipy.sparse.csc_array((values, (rows, columns)), shape=(len(series),) * 2)

    def _of(self, node: Expr) -> Array:
        if node not in self._known:
            self._known[node] = self._expand(node)
        return self._known[node]

    def _expand(self, node: Expr) -> Array:
        if node.is_Number:
            return float(node) * self._one
        parts = [self._of(argument) for argument in node.args]
        if node.is_Add:
            return np.asarray(np.sum(parts, axis=0))
        if node.is_Mul:
            return reduce(lambda a, b: self._times(a) @ b, parts)
        if node.is_Pow and node.exp.is_Number:
            return self._compose(
                _binomial(parts[0][0], float(node.exp), self._degrees[-1]), parts[0]
            )
        if node.is_Pow:
            return self._apply("exp", self._times(self._apply("log", parts[0])) @ parts[1])
        return self._apply(function_name(node), *parts)

    def _apply(self, name: str, first: Array, second: Array | None = None) -> Array:
        if name == "abs":
            name, second = "max", -first
        if second is None:
            getattr(math, name)(first[0])  # Raises outside the function's domain.
            terms = mpmath.taylor(getattr(mpmath, name), float(first[0]), int(self._degrees[-1]))
            if any(isinstance(term, mpmath.mpc) for term in terms):
                raise ValueError
            return self._compose([float(term) for term in terms], first)
        if name == "atan2" or (first[0] == second[0] and (first != second).any()):
            raise ValueError
        return first if (first[0] > second[0]) == (name == "max") else second

    def _compose(self, coefficients: list[float], series: Array) -> Array:
        times, result = self._times(series - series[0] * self._one), 0 * self._one
        for coefficient in reversed(coefficients):
            result = times @ result + coefficient * self._one
        return result


def _binomial(base: float, exponent: float, order: int) -> list[float]:
    """The Taylor coefficients of (base + t)^exponent."""
    coefficients, choose = [], 1.0
    for k in range(order + 1):
        coefficients.append(choose and choose * math.pow(base, exponent - k))
        choose *= (exponent - k) / (k + 1)
    return coefficients
