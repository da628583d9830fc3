"""A Program as a Python function, of floats or of NumPy arrays. There is nothing to wait for."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from koopman_gym.compiler.program import Operation, Program
from koopman_gym.compiler.traced import ON_FLOATS
from koopman_gym.expressions import codegen

_DEEPEST = 20  # Python's compiler recurses once for each level of an expression.
_SHARED_FORMS = {
    "add": "({} + {})",
    "sub": "({} - {})",
    "mul": "({}*{})",
    "div": "({}/{})",
    "neg": "(-{})",
    "lt": "({} < {})",
    "le": "({} <= {})",
    "eq": "({} == {})",
    "ne": "({} != {})",
}
_FLOAT_FORMS = _SHARED_FORMS | {
    "and": "({} and {})",
    "or": "({} or {})",
    "not": "(not {})",
    "where": "({1} if {0} else {2})",
}
_QUIET_FORMS = _FLOAT_FORMS | {"div": "div({}, {})"}
_ARRAY_FORMS = _SHARED_FORMS | {"and": "({} & {})", "or": "({} | {})", "not": "(~{})"}
ON_ARRAYS: dict[str, Any] = {
    **codegen.ARRAY_FUNCTIONS,
    "where": np.where,
    "floor": np.floor,
    "rint": np.rint,
}


def float_function(program: Program) -> Callable[..., Any]:
    """It takes a sequence for each argument, and returns a tuple for each result.

    Where Python's own arithmetic raises an error, a slower version gives IEEE's answer.
    """
    functions = ON_FLOATS | {"index": int}
    slower = functools.cache(lambda: _define(program, _QUIET_FORMS, functions))
    quicker = functions | codegen.FLOAT_FUNCTIONS | {"slower": slower}
    return _define(program, _FLOAT_FORMS, quicker)


def array_function(program: Program) -> Callable[..., Any]:
    """The same, with an array for each entry."""
    return _define(program, _ARRAY_FORMS, ON_ARRAYS | {"index": np.int64})


def _define(
    program: Program, forms: Mapping[str, str], functions: Mapping[str, Any]
) -> Callable[..., Any]:
    uses = Counter(operand for operation in program.operations for operand in operation.operands)
    uses.update(p for result in program.results.values() for p in result if p is not None)
    lines, sources, depths = [], list[str](), list[int]()
    for position, operation in enumerate(program.operations):
        source = _source(operation, [sources[operand] for operand in operation.operands], forms)
        depth = 1 + max((depths[operand] for operand in operation.operands), default=0)
        # What is used once is written in place. That is quicker, and `where` can then skip it.
        if operation.name != "constant" and (uses[position] > 1 or depth > _DEEPEST):
            lines.append(f"t{position} = {source}")
            source, depth = f"t{position}", 0
        sources.append(source)
        depths.append(depth)
    results = [
        codegen.packed(["0.0" if position is None else sources[position] for position in result])
        for result in program.results.values()
    ]
    arguments, body = ", ".join(program.arguments), [*lines, f"return {codegen.packed(results)}"]
    if "slower" in functions:
        handler = ["except (ArithmeticError, ValueError):", f"    return slower()({arguments})"]
        body = ["try:", *codegen.indented(body), *handler]
    text = codegen.function_source(f"program({arguments})", body)
    return codegen.define(text, {**functions, "inf": math.inf, "nan": math.nan})["program"]


def _source(operation: Operation, operands: list[str], forms: Mapping[str, str]) -> str:
    match operation:
        case ("constant", _, value):
            return repr(value)
        case ("entry", _, (argument, index)):
            return f"{argument}[{index}]"
        case ("lookup", _, argument):
            return f"{argument}[index({operands[0]})]"
    if operation.name in forms:
        return forms[operation.name].format(*operands)
    return f"{operation.name}({', '.join(operands)})"
