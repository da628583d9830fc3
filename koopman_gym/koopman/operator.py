"""The Koopman operator of a System, acting on sums of terms.

For a flow this is the generator, g -> grad g . f; for a map it is composition, g -> g(f).
"""

from collections.abc import Mapping
from fractions import Fraction

import sympy

from koopman_gym.expressions.functions import FUNCTIONS, Expr
from koopman_gym.koopman.algebra import ONE, Algebra, Monomial, Terms
from koopman_gym.systems.system import System


class KoopmanOperator:
    """`field` holds the right-hand sides by state. A flow may leave out those that are zero."""

    def __init__(self, algebra: Algebra, field: Mapping[Expr, Expr], discrete: bool) -> None:
        self._algebra, self._field, self._discrete = algebra, field, discrete
        self._of_generator: dict[int, Terms] = {}
        self._of_monomial: dict[Monomial, Terms] = {}

    @classmethod
    def of(cls, system: System, algebra: Algebra, *, with_input: bool) -> "KoopmanOperator":
        unforced = {} if with_input else dict.fromkeys(system.input_symbols, sympy.Integer(0))
        field = {
            symbol: expression.xreplace(unforced)
            for symbol, expression in zip(system.state_symbols, system.expressions, strict=True)
        }
        return cls(algebra, field, system.discrete)

    @classmethod
    def derivative(cls, algebra: Algebra, state: Expr) -> "KoopmanOperator":
        return cls(algebra, {state: sympy.Integer(1)}, discrete=False)

    def __call__(self, terms: Terms) -> Terms:
        result: Terms = {}
        for monomial, coefficient in terms.items():
            if monomial not in self._of_monomial:
                act = self._compose if self._discrete else self._differentiate
                self._of_monomial[monomial] = act(monomial)
            self._algebra.add(result, self._of_monomial[monomial], coefficient)
        return result

    def _compose(self, monomial: Monomial) -> Terms:
        algebra = self._algebra
        product: Terms = {ONE: Fraction(1)}
        for generator, power in monomial:
            product = algebra.multiply(product, algebra.power(self._image(generator), power))
        return product

    def _differentiate(self, monomial: Monomial) -> Terms:
        total: Terms = {}
        for generator, power in monomial:
            lowered = tuple((g, p - (g == generator)) for g, p in monomial if p != (g == generator))
            partial = {lowered: Fraction(power)}
            self._algebra.add(total, self._algebra.multiply(partial, self._image(generator)))
        return total

    def _image(self, generator: int) -> Terms:
        if generator not in self._of_generator:
            algebra, node = self._algebra, self._algebra.generators[generator]
            if self._discrete:
                image = algebra.terms(node.xreplace(self._field))
            elif node.is_Symbol:
                image = algebra.terms(self._field.get(node, sympy.Integer(0)))
            elif node.has(FUNCTIONS["wrap"]):
                raise ArithmeticError("It jumps, which no derivative shows.")
            else:
                image = {}
                for symbol in self._field:
                    if symbol in node.free_symbols:
                        slope = algebra.terms(node.diff(symbol))
                        index = algebra.generators.index(symbol)
                        algebra.add(image, algebra.multiply(slope, self._image(index)))
            self._of_generator[generator] = image
        return self._of_generator[generator]
