"""Expressions as text that the parser reads back, and sums as text that people read."""

from collections.abc import Iterable, Sequence

import sympy
from sympy.printing.str import StrPrinter

from koopman_gym.expressions.functions import Expr

_REAL = 1e-11  # An imaginary part within this share of its number is round-off.


class _Printer(StrPrinter):  # type: ignore[misc]
    def _print_Float(self, value: Expr) -> str:
        return repr(float(value))

    def _print_Exp1(self, _: Expr) -> str:
        return "exp(1)"


def format_expression(expression: Expr) -> str:
    """`x1^2 - 0.5*x2`, with every digit kept."""
    decimals = {r: sympy.Float(r, 17) for r in expression.atoms(sympy.Rational) if r.q != 1}
    with sympy.evaluate(False):
        shown = expression.xreplace(decimals)
    return str(_Printer().doprint(shown)).replace("**", "^")


def format_number(value: complex, digits: int = 4) -> str:
    if value.imag == 0:
        return f"{value.real + 0.0:.{digits}g}"
    return f"({value.real + 0.0:.{digits}g}{value.imag:+.{digits}g}i)"


def format_sum(coefficients: Iterable[complex], names: Sequence[str], digits: int = 4) -> str:
    """`-2.254 x2 + 1.425 x1^2`. The name `1` marks a constant.

    Only zeros are left out: in other units, the smallest coefficient could be the largest.
    """
    text = ""
    for value, name in zip(map(complex, coefficients), names, strict=True):
        if value == 0:
            continue
        real = abs(value.imag) <= _REAL * abs(value)
        size = format_number(abs(value.real) if real else value, digits)
        factor = f"({name})" if _is_sum(name) else name
        term = " ".join(part for part in (size, factor) if part != "1") or "1"
        negative = real and value.real < 0
        if text:
            text += f" - {term}" if negative else f" + {term}"
        else:
            text = f"-{term}" if negative else term
    return text or "0"


def monomial_name(names: Sequence[str], powers: Iterable[int]) -> str:
    """`x1^2*x2`, or `1`."""
    factors = [n if p == 1 else f"{n}^{p}" for n, p in zip(names, powers, strict=True) if p]
    return "*".join(factors) or "1"


def _is_sum(text: str) -> bool:
    depth = 0
    for index, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if depth == 0 and text[index : index + 3] in (" + ", " - "):
            return True
    return False
