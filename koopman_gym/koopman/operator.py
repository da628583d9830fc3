"""The Koopman operator of a System, acting on sums of terms.

For a flow this is the generator, g -> grad g . f; for a map it is composition, g -> g(f).
"""

from fractions import Fraction

import sympy

from koopman_gym.expressions.functions import FUNCTIONS
from koopman_gym.koopman.algebra import ONE, Algebra, Monomial, Terms
from koopman_gym.systems.system import System


class KoopmanOperator:
    def __init__(self, system: System, algebra: Algebra, *, with_input: bool) -> None:
        unforced = {} if with_input else dict.fromkeys(system.input_symbols, sympy.Integer(0))
        self._algebra = algebra
        self._discrete = system.discrete
        self._field = {
            symbol: expression.xreplace(unforced)
            for symbol, expression in zip(system.state_symbols, system.expressions, strict=True)
        }
        self._of_generator: dict[int, Terms] = {}
        self._of_monomial: dict[Monomial, Terms] = {}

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
            if self._discrete or node.is_Symbol:
                image = algebra.terms(node.xreplace(self._field))
            elif node.has(FUNCTIONS["wrap"]):
                raise ArithmeticError("It jumps, which no derivative shows.")
            else:
                image = {}
                for index, symbol in enumerate(self._field):
                    if symbol in node.free_symbols:
                        slope = algebra.terms(node.diff(symbol))
                        algebra.add(image, algebra.multiply(slope, self._image(index)))
            self._of_generator[generator] = image
        return self._of_generator[generator]
