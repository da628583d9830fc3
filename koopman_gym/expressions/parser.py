"""Equations as text, read by recursive descent. Nothing is ever evaluated as code.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = {"+" | "-"} atom [("^" | "**") signed]
atom    = number | name | name "(" sum {"," sum} ")" | "(" sum ")"
"""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple, NoReturn

import sympy

from koopman_gym.errors import InputError, brief, counted, unknown
from koopman_gym.expressions import hints
from koopman_gym.expressions.functions import FUNCTIONS, TWO_ARGUMENTS, Expr, exact

MAX_LENGTH = 20_000
MAX_NESTING = 40
MAX_EXPONENT = 100

_MAX_EXACT = 2**400  # Past this a fraction is rounded, so that its digits cannot pile up.
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<sign>\*\*|\S)"
)
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5", "--***")
_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_DERIVED = ("sqrt", "log10")


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def parse(text: str, names: Mapping[str, Expr], label: str) -> Expr:
    """The expression that `text` spells, with each name replaced by its entry in `names`."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{label} has {len(text):,} characters, past the limit of {MAX_LENGTH:,}. Shorten it."
        )
    return _Parser(text, names, label).read()


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Expr], label: str) -> None:
        self._text, self._names, self._label = text, names, label
        self._tokens = [
            _Token(str(match.lastgroup), match.group(), match.start() + 1)
            for match in _TOKEN.finditer(text.translate(_TYPOGRAPHY))
        ]
        self._tokens.append(_Token("end", "", len(text) + 1))
        self._position = 0
        self._depth = 0

    def read(self) -> Expr:
        try:
            result = self._sum()
            if self._next.kind != "end":
                self._unexpected("an operator")
            for part in result.atoms(sympy.Number):
                self._bounded(part)
        except OverflowError:
            self._fail("A number is too large for floating point. Rescale the equation.", back=1)
        for power in result.atoms(sympy.Pow):
            self._check_exponent(power.exp)
        return result

    @property
    def _next(self) -> _Token:
        return self._tokens[self._position]

    def _take(self, *signs: str) -> str | None:
        token = self._next
        if token.kind != "sign" or token.text not in signs:
            return None
        self._position += 1
        return token.text

    def _fail(self, problem: str, back: int = 0) -> NoReturn:
        column = self._tokens[self._position - back].column
        raise InputError(f"{self._label}, column {column} of {brief(self._text)}: {problem}")

    def _unexpected(self, wanted: str) -> NoReturn:
        token = self._next
        found = "the end" if token.kind == "end" else brief(token.text)
        hint = ""
        if token.text in hints.FOR_TOKENS and token.text not in self._names:
            hint = f" {hints.FOR_TOKENS[token.text]}"
        elif token.kind in ("name", "number") or token.text == "(":
            hint = " Write a product with '*'."
        self._fail(f"Expected {wanted}, found {found}.{hint}")

    def _sum(self) -> Expr:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            terms.append(self._product() if sign == "+" else -self._product())
        return self._bounded(sympy.Add(*terms))

    def _product(self) -> Expr:
        factors = [self._signed()]
        while sign := self._take("*", "/"):
            factor = self._signed()
            factors.append(factor if sign == "*" else self._power(factor, sympy.Integer(-1)))
        return self._bounded(sympy.Mul(*factors))

    def _signed(self) -> Expr:
        self._depth += 1
        if self._depth > MAX_NESTING:
            self._fail(f"Nesting is deeper than the limit of {MAX_NESTING}. Flatten the equation.")
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        result = self._atom()
        if self._take("^", "**"):
            result = self._power(result, self._signed())
        self._depth -= 1
        return -result if negative else result

    def _atom(self) -> Expr:
        token = self._next
        if self._take("("):
            return self._closed(self._sum())
        if token.kind not in ("number", "name"):
            self._unexpected("a number, a name or '('")
        self._position += 1
        if token.kind == "number":
            return self._bounded(float(token.text))
        if self._take("("):
            return self._call(token.text)
        if token.text in self._names:
            return self._names[token.text]
        if token.text in ("pi", "\u03c0"):
            return exact(math.pi)
        self._fail(self._unknown_symbol(token.text), back=1)

    def _unknown_symbol(self, name: str) -> str:
        if name in hints.FOR_SYMBOLS:
            return f"Unknown symbol {brief(name)}. {hints.FOR_SYMBOLS[name]}"
        if not self._names:
            return f"Unknown symbol {brief(name)}. Give a number here."
        message = unknown("symbol", name, self._names)
        if name[-1] in "\u00b2\u00b3":
            return f"{message} Write a power with '^'."
        if self._label.endswith(".equation") or self._label.startswith("definitions."):
            return f"{message} {hints.FOR_AN_INPUT.format(name[:40])}"
        return message

    def _closed(self, result: Expr) -> Expr:
        if not self._take(")"):
            self._unexpected("')'")
        return result

    def _call(self, written: str) -> Expr:
        name = _ALIASES.get(written.lower(), written.lower())
        if name not in FUNCTIONS and name not in _DERIVED:
            if written in self._names:
                self._fail(f"{written} is not a function. Write a product with '*'.", back=2)
            if name in hints.FOR_FUNCTIONS:
                self._fail(f"There is no function {name}. {hints.FOR_FUNCTIONS[name]}", back=2)
            self._fail(unknown("function", written, [*FUNCTIONS, *_DERIVED]), back=2)
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        self._closed(arguments)
        wanted = 2 if name in TWO_ARGUMENTS else 1
        if len(arguments) != wanted:
            self._fail(f"{name} takes {counted(wanted, 'argument')}, not {len(arguments)}.", back=1)
        if name == "sqrt":
            return self._power(arguments[0], sympy.Rational(1, 2))
        try:
            if name == "log10":
                return FUNCTIONS["log"](arguments[0]) / exact(math.log(10))
            return FUNCTIONS[name](*arguments)
        except ValueError:
            self._fail(f"{name} is not defined at {float(arguments[0]):g}.", back=1)

    def _power(self, base: Expr, exponent: Expr) -> Expr:
        self._check_exponent(exponent)
        if base.is_Number and exponent.is_Number:
            try:
                value = math.pow(float(base), float(exponent))
            except ValueError:
                self._fail("This divides by zero or takes a root of a negative number.", back=1)
            return self._bounded(base**exponent if exponent.is_Integer else value)
        if base.is_Number and base <= 0:
            self._fail("A number raised to a variable power must be positive.", back=1)
        # With floats, SymPy does not go looking for exact roots of huge integers.
        if base.is_Number:
            base = sympy.Float(float(base))
        elif exponent.is_Number and not exponent.is_Integer:
            exponent = sympy.Float(float(exponent))
        return self._bounded(base**exponent)

    def _check_exponent(self, exponent: Expr) -> None:
        if exponent.is_Number and abs(exponent) > MAX_EXPONENT:
            self._fail(f"An exponent is past the limit of {MAX_EXPONENT}. Use less.", back=1)

    def _bounded(self, value: Expr) -> Expr:
        """`value` with a leading number of bounded size; OverflowError if floats cannot hold it."""
        factor, rest = (value, 1) if isinstance(value, float) else value.as_coeff_Mul()
        if not math.isfinite(float(factor)):
            raise OverflowError
        if isinstance(factor, sympy.Rational) and factor.q < _MAX_EXACT:
            return value
        return exact(float(factor)) * rest
