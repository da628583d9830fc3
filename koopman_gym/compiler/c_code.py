"""A Program as statements in C99."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_gym.compiler.program import CONDITIONS, Operation, Program
from koopman_gym.errors import DesignError

_FORMS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "eq": "{} == {}",
    "ne": "{} != {}",
    "and": "{} && {}",
    "or": "{} || {}",
    "not": "!{}",
    "where": "{} ? {} : {}",
    # fmin and fmax would hide a NaN.
    "min": "({0} < {1} || {0} != {0} ? {0} : {1}) + 0",
    "max": "({0} > {1} || {0} != {0} ? {0} : {1}) + 0",
}
_FUNCTIONS = {"abs": "fabs"}  # Others keep their names.


@dataclass(frozen=True)
class Precision:
    """A floating type of C, with the `suffix` of its numbers and functions."""

    type: str
    suffix: str
    dtype: Any

    def number(self, value: float) -> str:
        if not math.isfinite(value):
            return (
                "NAN" if math.isnan(value) else "-" * (value < 0) + "HUGE_VAL" + self.suffix.upper()
            )
        sizes = np.finfo(self.dtype)
        if abs(value) > float(sizes.max):
            raise DesignError(
                f"The law holds the number {value:.3g}, which is too large for a {self.type}. "
                "Export it in double precision, or use other units."
            )
        if 0 < abs(value) < float(sizes.tiny):  # It may be there to keep a divisor from 0.
            value = math.copysign(float(sizes.tiny), value)
        return f"{self.dtype(value)!s}{self.suffix}"


DOUBLE, FLOAT = Precision("double", "", np.float64), Precision("float", "f", np.float32)


def c_statements(program: Program, precision: Precision) -> list[str]:
    """They read and write arrays with the Program's names, and may call <math.h>."""
    statements, names = list[str](), list[str]()
    for operation in program.operations:
        source = _source(operation, [names[operand] for operand in operation.operands], precision)
        if operation.name not in ("constant", "entry"):
            kind = "int" if operation.name in CONDITIONS else precision.type
            statements.append(f"const {kind} t{len(statements)} = {source};")
            source = f"t{len(statements) - 1}"
        names.append(source)
    for array, positions in program.results.items():
        written = ((i, position) for i, position in enumerate(positions) if position is not None)
        statements += [f"{array}[{i}] = {names[position]};" for i, position in written]
    return statements


def _source(operation: Operation, operands: list[str], precision: Precision) -> str:
    match operation:
        case ("constant", _, float(value)):
            text = precision.number(value)
            return f"({text})" if text.startswith("-") else text
        case ("entry", _, (argument, index)):
            return f"{argument}[{index}]"
        case ("lookup", _, argument):
            return f"{argument}[(long){operands[0]}]"
    if operation.name in _FORMS:
        return _FORMS[operation.name].format(*operands)
    function = _FUNCTIONS.get(operation.name, operation.name) + precision.suffix
    return f"{function}({', '.join(operands)})"
