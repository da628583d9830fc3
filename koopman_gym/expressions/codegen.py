"""Expressions as straight-line Python, for floats, NumPy arrays, CasADi symbols and numba.

Variables are numbered and functions come from a fixed table, so none of a user's text reaches the
generated source.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike

from koopman_gym.expressions.functions import EXPONENTIALS, FUNCTIONS, NUMERIC, Expr, wrap
from koopman_gym.values import Array

_LONGEST_CHAIN = 24  # Python's compiler recurses once for each operand of a + b + ...

# These raise an error where the others give an infinity or NaN; see `ieee`.
FLOAT_FUNCTIONS: dict[str, Any] = {**NUMERIC, "sqrt": math.sqrt, "pow": math.pow}
_NOT_NUMPY: dict[str, Any] = {
    "wrap": wrap,
    "min": lambda a, b: np.minimum(a, b) + 0.0,
    "max": lambda a, b: np.maximum(a, b) + 0.0,
}
ARRAY_FUNCTIONS = {name: _NOT_NUMPY.get(name) or getattr(np, name) for name in FLOAT_FUNCTIONS}


def numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{index}" for index in range(count)]


def packed(names: Sequence[str]) -> str:
    """Source for a tuple of any length, valid on either side of an assignment."""
    return "(" + "".join(f"{name}, " for name in names) + ")"


def function_name(call: Expr) -> str:
    """The table's own name for the function that is called."""
    return next(name for name, function in FUNCTIONS.items() if call.func is function)


def function_source(signature: str, body: Sequence[str]) -> list[str]:
    return [f"def {signature}:", *indented(body)]


def indented(lines: Sequence[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def define(lines: Sequence[str], namespace: Mapping[str, Any]) -> dict[str, Callable[..., Any]]:
    """Run generated source and return what it defines."""
    scope = dict(namespace)
    exec(compile("\n".join(lines), "<koopman_gym generated>", "exec"), scope)
    return scope


def assignments(
    targets: Sequence[str],
    expressions: Sequence[Expr],
    variables: Mapping[Expr, str],
    constant: Callable[[float], str] = repr,
) -> list[str]:
    """Lines that set each target to its expression. Temporaries are named t0, t1, ..."""
    writer = _PythonWriter(variables, constant)
    for target, expression in zip(targets, expressions, strict=True):
        writer.lines.append(f"{target} = {writer.write(expression)}")
    return writer.lines


def as_function(
    expressions: Sequence[Expr], symbols: Sequence[Expr], functions: Mapping[str, Any]
) -> Callable[[Sequence[Any]], tuple[Any, ...]]:
    """A function from one value for each symbol to one value for each expression."""
    inputs, outputs = numbered("x", len(symbols)), numbered("y", len(expressions))
    body = [
        f"{packed(inputs)} = values",
        *assignments(outputs, expressions, dict(zip(symbols, inputs, strict=True))),
        f"return {packed(outputs)}",
    ]
    return define(function_source("evaluate(values)", body), functions)["evaluate"]


class ArrayFunction:
    """Evaluates expressions at points of shape (..., symbols), giving (..., expressions)."""

    def __init__(self, expressions: Sequence[Expr], symbols: Sequence[Expr]) -> None:
        self._evaluate = as_function(expressions, symbols, ARRAY_FUNCTIONS)

    def __call__(self, points: ArrayLike) -> Array:
        columns = np.moveaxis(np.asarray(points, dtype=np.float64), -1, 0)
        with np.errstate(all="ignore"):
            values = self._evaluate(list(columns))
        result = np.empty((*columns.shape[1:], len(values)))
        for index, value in enumerate(values):
            result[..., index] = value
        return result


class _PythonWriter:
    def __init__(self, variables: Mapping[Expr, str], constant: Callable[[float], str]) -> None:
        self.lines: list[str] = []
        self._variables = variables
        self._constant = constant
        self._temporaries: dict[str, str] = {}

    def write(self, node: Expr) -> str:
        if node.is_Symbol:
            return self._variables[node]
        if node.is_Number:
            return self._constant(float(node))
        if node.is_Add:
            return self._sum(node.args)
        if node.is_Mul:
            return self._product(node)
        if node.is_Pow:
            return self._power(*node.args)
        return self._store(f"{function_name(node)}({', '.join(map(self.write, node.args))})")

    def _store(self, source: str) -> str:
        if source.isidentifier():
            return source
        if source not in self._temporaries:
            self._temporaries[source] = f"t{len(self._temporaries)}"
            self.lines.append(f"{self._temporaries[source]} = {source}")
        return self._temporaries[source]

    def _chain(self, first: str, links: Sequence[str]) -> str:
        for count, link in enumerate(links, start=1):
            first = (self._store(first) if count % _LONGEST_CHAIN == 0 else first) + link
        return first

    def _sum(self, terms: Sequence[Expr]) -> str:
        def subtracted(term: Expr) -> bool:
            return bool(term.as_coeff_Mul()[0] == -1)

        first, *rest = sorted(terms, key=subtracted)
        links = [f" - {self.write(-t)}" if subtracted(t) else f" + {self.write(t)}" for t in rest]
        return f"({self._chain(self.write(first), links)})"

    def _product(self, node: Expr) -> str:
        factor, rest = node.as_coeff_Mul()
        if factor == -1:
            return f"-{self.write(rest)}"
        first, *others = map(self.write, node.args)
        return self._chain(first, [f"*{other}" for other in others])

    def _power(self, base: Expr, exponent: Expr) -> str:
        if exponent.is_Number and float(exponent).is_integer():
            if exponent < -1 and base.has(*EXPONENTIALS):  # Its square overflows much sooner.
                return self._whole_power(self._power(base, sympy.Integer(-1)), -int(exponent))
            whole = self._whole_power(self._store(self.write(base)), abs(int(exponent)))
            return whole if exponent >= 0 else self._store(f"1.0/({whole})")
        if exponent.is_Number and float(exponent) == 0.5:
            return self._store(f"sqrt({self.write(base)})")
        return self._store(f"pow({self.write(base)}, {self.write(exponent)})")

    def _whole_power(self, base: str, power: int) -> str:
        """By multiplication, which vectorises and overflows quietly, unlike pow."""
        if power < 2:
            return base if power else "1.0"
        half = self._store(self._whole_power(base, power // 2))
        return f"{half}*{half}" + (f"*{base}" if power % 2 else "")
