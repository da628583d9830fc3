"""Numbers that record what is done with them, so that plain arithmetic becomes a Program.

The functions here take traced numbers and floats alike.
"""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from koopman_gym.compiler.program import Operation, Program
from koopman_gym.errors import InputError
from koopman_gym.expressions.codegen import ARRAY_FUNCTIONS, FLOAT_FUNCTIONS
from koopman_gym.expressions.functions import wrap as _wrap
from koopman_gym.expressions.ieee import quiet

# What an agent's author may use
__all__ = [
    "acos",
    "asin",
    "atan",
    "atan2",
    "clip",
    "cos",
    "cosh",
    "exp",
    "floor",
    "log",
    "maximum",
    "minimum",
    "sin",
    "sinh",
    "sqrt",
    "tan",
    "tanh",
    "where",
    "wrap",
]

Number = Any  # A Traced or a float
Condition = Any  # A Traced or a bool

ON_FLOATS: dict[str, Callable[..., Any]] = {
    **{name: quiet(function, ARRAY_FUNCTIONS[name]) for name, function in FLOAT_FUNCTIONS.items()},
    **{
        name: getattr(operator, name)
        for name in ("add", "sub", "mul", "neg", "lt", "le", "eq", "ne")
    },
    "div": quiet(operator.truediv, np.divide),
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.not_,
    "floor": lambda x: x // 1.0 if x - x == 0 else x,
    "rint": lambda x: round(x, 0),
}
_NEUTRAL = (("add", 0), ("mul", 1), ("and", True), ("or", False))
_NEUTRAL_LAST = (("sub", 0), ("div", 1))
_ABSORBING = (("mul", 0), ("and", False), ("or", True))


class _Tape:
    """Each distinct operation is recorded once, as the fields of an Operation."""

    def __init__(self) -> None:
        self.positions: dict[tuple[str, tuple[int, ...], object], int] = {}

    def position(self, value: Number) -> int:
        if isinstance(value, Traced):
            return value.position
        return self.positions.setdefault(("constant", (), float(value)), len(self.positions))

    def record(self, name: str, *operands: Number, detail: object = None) -> "Traced":
        return self.add(name, tuple(map(self.position, operands)), detail)

    def add(self, name: str, operands: tuple[int, ...], detail: object = None) -> "Traced":
        operation = (name, operands, detail)
        return Traced(self, self.positions.setdefault(operation, len(self.positions)))


def _operator(name: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: "Traced", other: Any) -> Any:
        if isinstance(other, Traced) and not reflected:  # The common case, quickly
            return self.tape.add(name, (self.position, other.position))
        if getattr(other, "ndim", 0):
            return NotImplemented  # The array applies it to each entry.
        return apply(name, other, self) if reflected else apply(name, self, other)

    return method


class Traced:
    """A number, or a condition, whose value is known only when the Program runs."""

    __slots__ = ("position", "tape")

    def __init__(self, tape: _Tape, position: int) -> None:
        self.tape, self.position = tape, position

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", reflected=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", reflected=True)
    __le__, __ge__ = _operator("le"), _operator("le", reflected=True)
    __eq__, __ne__ = _operator("eq"), _operator("ne")
    __and__, __rand__ = _operator("and"), _operator("and", reflected=True)
    __or__, __ror__ = _operator("or"), _operator("or", reflected=True)
    __rpow__ = _operator("pow", reflected=True)

    def __neg__(self) -> Number:
        return apply("neg", self)

    def __abs__(self) -> Number:
        return apply("abs", self)

    def __invert__(self) -> Condition:
        return apply("not", self)

    def __pow__(self, exponent: Number) -> Number:
        if isinstance(exponent, Traced) or not float(exponent).is_integer():
            return apply("pow", self, exponent)
        if exponent < 0:
            return 1.0 / self**-exponent
        if exponent < 2:
            return self if exponent else 1.0
        half = self ** (exponent // 2)
        return half * half * (self if exponent % 2 else 1.0)

    def __bool__(self) -> bool:
        raise InputError(
            "A law that compiles cannot branch on a state. In place of `if`, `min` and `max`, use "
            "traced.where, traced.minimum and traced.maximum."
        )

    def __float__(self) -> float:
        raise InputError("A law that compiles has no plain floats. Use traced.sin, not math.sin.")


class Argument(Sequence[Any]):
    """An array that the Program is called with. A traced index is rounded down, and kept inside."""

    def __init__(self, tape: _Tape, name: str, length: int) -> None:
        self._tape, self._name, self._length = tape, name, length

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Number]:
        return map(self.__getitem__, range(self._length))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(self._length)[index]]
        if not isinstance(index, Traced):
            return self._tape.record("entry", detail=(self._name, range(self._length)[int(index)]))
        return self.stretch(index, 1)[0]

    def stretch(self, first: "Traced", count: int) -> list[Number]:
        """So many entries from a traced index on."""
        last = range(self._length + 1 - count)[-1]
        inside = where(first > 0, where(first < last, first, last), 0)  # Also if it is NaN
        return [self._tape.record("lookup", inside + i, detail=self._name) for i in range(count)]


def apply(name: str, *operands: Number) -> Number:
    """One operation, which is only recorded if its result is not known already."""
    traced = [operand for operand in operands if isinstance(operand, Traced)]
    if not traced:
        return ON_FLOATS[name](*operands)
    if len(traced) == 1 and len(operands) == 2:
        comes_last = traced[0] is operands[0]
        constant = operands[comes_last]
        if (name, constant) in _NEUTRAL or (comes_last and (name, constant) in _NEUTRAL_LAST):
            return traced[0]
        if (name, constant) in _ABSORBING:
            return constant
    return traced[0].tape.record(name, *operands)


def where(condition: Condition, then: Number, otherwise: Number) -> Number:
    if isinstance(condition, Traced):
        return condition.tape.record("where", condition, then, otherwise)
    return then if condition else otherwise


def clip(value: Number, low: Number, high: Number) -> Number:
    """A NaN stays a NaN."""
    return where(value < low, low, where(value > high, high, value))


def is_same(a: Number, b: Number) -> bool:
    """Whether they are known to be equal before the Program runs."""
    if isinstance(a, Traced) and isinstance(b, Traced):
        return a.position == b.position
    return not (isinstance(a, Traced) or isinstance(b, Traced)) and bool(a == b)


def all_of(conditions: Sequence[Condition]) -> Condition:
    result = True
    for condition in conditions:
        result = result & condition
    return result


def _function(name: str) -> Callable[..., Number]:
    on_floats = ON_FLOATS[name]

    def function(first: Number, *others: Number) -> Number:
        if type(first) is float and not others:  # The common case, quickly
            return on_floats(first)
        return apply(name, first, *others)

    return function


def wrap(angle: Number) -> Number:
    """The same angle in [-pi, pi)."""
    return _wrap(angle, floor)


# As an equation calls them
FUNCTIONS = {name: _function(name) for name in FLOAT_FUNCTIONS} | {"wrap": wrap}
sin, cos, tan, asin, acos, atan = map(_function, ("sin", "cos", "tan", "asin", "acos", "atan"))
sinh, cosh, tanh, exp, log, sqrt = map(_function, ("sinh", "cosh", "tanh", "exp", "log", "sqrt"))
atan2, minimum, maximum, floor, rint = map(_function, ("atan2", "min", "max", "floor", "rint"))


def trace(function: Callable[..., Mapping[str, Sequence[Number]]], **lengths: int) -> Program:
    """`function` takes arrays of these names and lengths, and returns named arrays."""
    tape = _Tape()
    returned = function(**{name: Argument(tape, name, size) for name, size in lengths.items()})
    results = {
        name: [None if value is None else tape.position(value) for value in values]
        for name, values in returned.items()
    }
    needed = {position for values in results.values() for position in values}
    for (_, operands, _), position in reversed(tape.positions.items()):
        if position in needed:
            needed.update(operands)
    kept = list[Operation]()
    moved: dict[Any, Any] = {None: None}
    for (name, operands, detail), position in tape.positions.items():
        if position in needed:
            moved[position] = len(kept)
            kept.append(Operation(name, tuple(map(moved.__getitem__, operands)), detail))
    positions = {name: tuple(map(moved.__getitem__, values)) for name, values in results.items()}
    return Program(lengths, tuple(kept), positions)


def run(
    program: Program,
    arguments: Mapping[str, Sequence[Number]],
    meanings: Mapping[str, Callable[..., Number]] | None = None,
) -> dict[str, list[Number]]:
    """A Program as part of another trace, where some operations may have other `meanings`."""
    found = values(program, arguments, meanings)
    return {
        name: [None if position is None else found[position] for position in positions]
        for name, positions in program.results.items()
    }


def values(
    program: Program,
    arguments: Mapping[str, Sequence[Number]],
    meanings: Mapping[str, Callable[..., Number]] | None = None,
) -> list[Number]:
    """As `run`, but the value of every operation."""
    meanings, found = {"where": where, **(meanings or {})}, list[Number]()
    for name, positions, detail in program.operations:
        operands = [found[position] for position in positions]
        match name, detail:
            case "constant", _:
                found.append(detail)
            case "entry", (str(argument), int(index)):
                found.append(arguments[argument][index])
            case "lookup", str(argument):
                found.append(arguments[argument][operands[0]])
            case _ if name in meanings:
                found.append(meanings[name](*operands))
            case _:
                found.append(apply(name, *operands))
    return found
