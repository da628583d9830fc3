"""Rational sums of products of generators, on a budget of work.

A generator is a state, an input, or a subexpression that is not a polynomial, such as sin(x1).
Identities between generators (sin^2 + cos^2 = 1) are not used: a span that closes here truly
closes, but one that closes only through an identity is missed.

The equations' numbers are floats, so terms that cancel on paper may differ in their last digits,
as they do after a change of units. Such a sum is zero.
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction

import sympy

from koopman_gym.expressions.functions import Expr, exact

Power = int | Fraction
Monomial = tuple[tuple[int, Power], ...]  # (generator, power), sorted by generator
Terms = dict[Monomial, Fraction]

ONE: Monomial = ()
_MAX_NON_POLYNOMIAL = 200
_MAX_GENERATOR_NODES = 400
_CANCELLED_BITS = 40  # A sum within 1e-12 of its terms is round-off in the equations' numbers.
_LONGEST_BITS = 256  # Longer fractions are rounded, so that many digits make no more work than few.
_KEPT_BITS = 128  # Rounding this far down never adds up to a float's last digit.
_BITS_AN_OPERATION = 4000  # Only a runaway coefficient is this long after rounding.


class OutOfBudget(Exception):
    """The search has done all the work that it may."""


# An expression is too large, undefined, or has no derivative.
INTRACTABLE = (OutOfBudget, ArithmeticError, ValueError, RecursionError)


class Algebra:
    def __init__(self, symbols: Sequence[Expr], budget: int) -> None:
        self.generators = list(symbols)
        self.budget = budget
        self._symbol_count = len(symbols)
        self._index = {symbol: index for index, symbol in enumerate(symbols)}

    def add(self, total: Terms, terms: Mapping[Monomial, Fraction], factor: Power = 1) -> Terms:
        """total += factor * terms, in place."""
        for monomial, coefficient in terms.items():
            self._accumulate(total, monomial, factor * coefficient)
        return total

    def multiply(self, left: Terms, right: Terms) -> Terms:
        product: Terms = {}
        for first, a in left.items():
            for second, b in right.items():
                powers = dict(first)
                for generator, power in second:
                    powers[generator] = powers.get(generator, 0) + power
                monomial = tuple(sorted(item for item in powers.items() if item[1]))
                self._accumulate(product, monomial, a * b)
        return product

    def power(self, base: Terms, exponent: Power) -> Terms:
        whole = exponent.denominator == 1
        if len(base) == 1:
            ((monomial, coefficient),) = base.items()
            if whole or (coefficient > 0 and [power for _, power in monomial] in ([], [1])):
                self._spend(abs(int(exponent)) * _bits(coefficient) // 50)
                scale = coefficient ** int(exponent) if whole else _fraction(coefficient**exponent)
                return {tuple((g, power * exponent) for g, power in monomial): scale}
        if not whole or exponent < 0:
            if not base:
                raise ZeroDivisionError
            return {((self._generator(self.expression(base)), exponent),): Fraction(1)}
        result: Terms = {ONE: Fraction(1)}
        for _ in range(int(exponent)):
            result = self.multiply(result, base)
        return result

    def terms(self, node: Expr) -> Terms:
        """`node`, expanded."""
        if node.is_Number:
            if not node.is_finite:
                raise ZeroDivisionError
            value = Fraction(node.p, node.q) if node.is_Rational else _fraction(node)
            return {ONE: value} if value else {}
        if node.is_Add:
            total: Terms = {}
            for term in node.args:
                self.add(total, self.terms(term))
            return total
        if node.is_Mul:
            product: Terms = {ONE: Fraction(1)}
            for factor in node.args:
                product = self.multiply(product, self.terms(factor))
            return product
        if node.is_Pow and node.exp.is_Number:
            exponent = int(node.exp) if float(node.exp).is_integer() else _fraction(node.exp)
            return self.power(self.terms(node.base), exponent)
        if not node.free_symbols:  # Such as log(2), from a derivative; or zoo, from 1/0.
            if not node.is_finite:
                raise ZeroDivisionError
            return self.terms(exact(float(node)))
        return {((self._generator(node), 1),): Fraction(1)}

    def expression(self, terms: Terms) -> Expr:
        self._spend(20 * len(terms))
        return sympy.Add(
            *(
                sympy.Mul(sympy.Rational(c), *(self.generators[g] ** _exponent(p) for g, p in m))
                for m, c in terms.items()
            )
        )

    def _generator(self, node: Expr) -> int:
        if node not in self._index:
            nodes = sum(1 for _ in sympy.preorder_traversal(node))
            self._spend(100 * nodes)
            crowded = len(self.generators) - self._symbol_count >= _MAX_NON_POLYNOMIAL
            if crowded or nodes > _MAX_GENERATOR_NODES:
                raise OutOfBudget
            self._index[node] = len(self.generators)
            self.generators.append(node)
        return self._index[node]

    def _accumulate(self, total: Terms, monomial: Monomial, value: Fraction) -> None:
        self._spend(1 + _bits(value) // _BITS_AN_OPERATION)
        result = total.pop(monomial) + value if monomial in total else value
        if result and _magnitude(result) > _magnitude(value) - _CANCELLED_BITS:
            total[monomial] = _shortened(result)

    def _spend(self, work: int) -> None:
        self.budget -= work
        if self.budget < 0:
            raise OutOfBudget


def _bits(value: Fraction) -> int:
    return value.numerator.bit_length() + value.denominator.bit_length()


def _magnitude(value: Fraction) -> int:
    """log2 |value|, to within 1."""
    return value.numerator.bit_length() - value.denominator.bit_length()


def _shortened(value: Fraction) -> Fraction:
    if min(value.numerator.bit_length(), value.denominator.bit_length()) <= _LONGEST_BITS:
        return value
    shift = _KEPT_BITS - _magnitude(value)
    if shift < 0:
        return Fraction(value.numerator // (value.denominator << -shift) << -shift)
    return Fraction((value.numerator << shift) // value.denominator, 1 << shift)


def _fraction(value: float | Fraction) -> Fraction:
    return Fraction(repr(float(value)))


def _exponent(power: Power) -> Expr:
    return int(power) if power.denominator == 1 else sympy.Float(float(power))
