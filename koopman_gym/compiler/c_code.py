"""A Program as statements in C99."""

import math

from koopman_gym.compiler.program import CONDITIONS, Operation, Program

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
    "min": "({0} < {1} || {0} != {0} ? {0} : {1}) + 0.0",
    "max": "({0} > {1} || {0} != {0} ? {0} : {1}) + 0.0",
}
_FUNCTIONS = {"abs": "fabs"}  # Others keep their names.


def c_statements(program: Program) -> list[str]:
    """They read and write arrays with the Program's names, and may call <math.h>."""
    statements, names = list[str](), list[str]()
    for operation in program.operations:
        source = _source(operation, [names[operand] for operand in operation.operands])
        if operation.name not in ("constant", "entry"):
            kind = "int" if operation.name in CONDITIONS else "double"
            statements.append(f"const {kind} t{len(statements)} = {source};")
            source = f"t{len(statements) - 1}"
        names.append(source)
    for array, positions in program.results.items():
        written = ((i, position) for i, position in enumerate(positions) if position is not None)
        statements += [f"{array}[{i}] = {names[position]};" for i, position in written]
    return statements


def c_number(value: float) -> str:
    if math.isfinite(value):
        return repr(value)
    return "NAN" if math.isnan(value) else "-" * (value < 0) + "HUGE_VAL"


def _source(operation: Operation, operands: list[str]) -> str:
    match operation:
        case ("constant", _, float(value)):
            text = c_number(value)
            return f"({text})" if text.startswith("-") else text
        case ("entry", _, (argument, index)):
            return f"{argument}[{index}]"
        case ("lookup", _, argument):
            return f"{argument}[(long){operands[0]}]"
    if operation.name in _FORMS:
        return _FORMS[operation.name].format(*operands)
    return f"{_FUNCTIONS.get(operation.name, operation.name)}({', '.join(operands)})"
