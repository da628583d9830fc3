"""The functions that an equation may call.

They are inert SymPy functions: they differentiate and fold numbers, and nothing else. SymPy's own
rewrite their arguments as they are built, which can take for ever on hostile or merely deep input.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from koopman_gym.expressions import ieee
from koopman_gym.values import Array

Expr = Any  # SymPy carries no type information.


def exact(value: float) -> Expr:
    """The decimal that `value` prints as, so that 2 * 0.1 equals 0.2 in a closure test."""
    return sympy.Rational(Fraction(repr(float(value))))


def wrap(angle: Any, floor: Callable[[Any], Any] = lambda x: x // 1.0) -> Any:
    """The same angle in [-pi, pi), for floats and arrays, or for whatever has this `floor`."""
    return angle - math.tau * floor((angle + math.pi) / math.tau)


def _inert(name: str, numeric: Callable[..., float], slope: Callable[[Expr], Expr] | None) -> Expr:
    def fold(_: type, *arguments: Expr) -> Expr:
        if all(argument.is_Number for argument in arguments):
            return exact(numeric(*map(float, arguments)))
        return None

    def fdiff(call: Expr, argindex: int = 1) -> Expr:
        if slope is None:
            raise ArithmeticError(f"{name} has no derivative")
        return slope(call.args[0])

    members = {"eval": classmethod(fold), "fdiff": fdiff, "__module__": __name__}
    return type(name, (sympy.Function,), members)


_HALF = sympy.Float(0.5)
_DEFINITIONS: dict[str, tuple[Callable[..., float], Callable[[Expr], Expr] | None]] = {
    "sin": (math.sin, lambda x: FUNCTIONS["cos"](x)),
    "cos": (math.cos, lambda x: -FUNCTIONS["sin"](x)),
    "tan": (math.tan, lambda x: 1 + FUNCTIONS["tan"](x) ** 2),
    "asin": (math.asin, lambda x: (1 - x**2) ** -_HALF),
    "acos": (math.acos, lambda x: -((1 - x**2) ** -_HALF)),
    "atan": (math.atan, lambda x: 1 / (1 + x**2)),
    "sinh": (math.sinh, lambda x: FUNCTIONS["cosh"](x)),
    "cosh": (math.cosh, lambda x: FUNCTIONS["sinh"](x)),
    "tanh": (math.tanh, lambda x: 1 - FUNCTIONS["tanh"](x) ** 2),
    "exp": (math.exp, lambda x: FUNCTIONS["exp"](x)),
    "log": (math.log, lambda x: 1 / x),
    "wrap": (wrap, lambda _: sympy.Integer(1)),
    "abs": (abs, None),
    "atan2": (math.atan2, None),
    "min": (ieee.minimum, None),
    "max": (ieee.maximum, None),
}

FUNCTIONS: dict[str, Expr] = {name: _inert(name, *parts) for name, parts in _DEFINITIONS.items()}
NUMERIC = {name: numeric for name, (numeric, _) in _DEFINITIONS.items()}
EXPONENTIALS = (FUNCTIONS["exp"], FUNCTIONS["cosh"])  # Of which steep switches and bumps are made
TWO_ARGUMENTS = frozenset({"atan2", "min", "max"})


def to_native(expression: Expr) -> Expr:
    """The same expression in SymPy's own functions."""
    if not expression.args:
        return expression
    name = expression.func.__name__
    arguments = [to_native(argument) for argument in expression.args]
    if name == "wrap":
        return sympy.Mod(arguments[0] + sympy.pi, 2 * sympy.pi) - sympy.pi
    if name in FUNCTIONS:
        return getattr(sympy, name.title() if name in ("abs", "min", "max") else name)(*arguments)
    return expression.func(*arguments)


def unwrapped(expression: Expr) -> Expr:
    """The expression as it is while no angle passes pi."""
    return expression.replace(FUNCTIONS["wrap"], lambda angle: angle)


def quadratic_form(weight: Array, symbols: Sequence[Expr], centre: Array) -> Expr:
    errors = [symbol - exact(value) for symbol, value in zip(symbols, centre, strict=True)]
    return sympy.Add(
        *(
            exact(weight[i, j] * (1 if i == j else 2)) * (errors[i] * errors[j])
            for i, j in np.argwhere(np.triu(weight))
        )
    )
