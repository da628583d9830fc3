"""A Program as a Python function, of floats or of NumPy arrays. There is nothing to wait for."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

import numpy as np

from koopman_gym.compiler.program import Program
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


def array_function(program: Program, functions: dict[str, Any] = ON_ARRAYS) -> Callable[..., Any]:
    """The same, with an array for each entry."""
    return _define(program, _ARRAY_FORMS, functions | {"index": np.int64})


def _define(
    program: Program, forms: Mapping[str, str], functions: Mapping[str, Any]
) -> Callable[..., Any]:
    used = [operation.operands for operation in program.operations]
    uses = Counter(chain(*used, *program.results.values()))
    lines, sources, depths = [], list[str](), list[int]()
    for position, (name, operands, detail) in enumerate(program.operations):
        source = _source(name, [sources[operand] for operand in operands], detail, forms)
        depth = 1 + max(map(depths.__getitem__, operands)) if operands else 1
        # What is used once is written in place. That is quicker, and `where` can then skip it.
        if name != "constant" and (uses[position] > 1 or depth > _DEEPEST):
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


def _source(name: str, operands: list[str], detail: Any, forms: Mapping[str, str]) -> str:
    if name in forms:
        return forms[name].format(*operands)
    match name:
        case "constant":
            return repr(detail)
        case "entry":
            return "{}[{}]".format(*detail)
        case "lookup":
            return f"{detail}[index({operands[0]})]"
    return f"{name}({', '.join(operands)})"
