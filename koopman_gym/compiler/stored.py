"""A Program as plain data, and back. What is read is checked, since it becomes running code."""

from collections.abc import Mapping, Sequence
from typing import Any

from koopman_gym.compiler import traced
from koopman_gym.compiler.program import CONDITIONS, Operation, Program
from koopman_gym.expressions.functions import TWO_ARGUMENTS

_BINARY = {"add", "sub", "mul", "div", "pow", "lt", "le", "eq", "ne", *TWO_ARGUMENTS}
# For each operand, whether it is a condition
_OPERANDS: dict[str, list[bool]] = {
    **{name: [False] * (1 + (name in _BINARY)) for name in traced.ON_FLOATS if name != "wrap"},
    "and": [True, True],
    "or": [True, True],
    "not": [True],
    "where": [True, False, False],
    "constant": [],
    "entry": [],
    "lookup": [False],
}


def to_data(program: Program) -> dict[str, Any]:
    """An operation is its name, its operands' positions and any detail. JSON has no infinity, so a
    constant is text."""
    operations = [
        [name, list(operands), repr(detail) if name == "constant" else detail]
        for name, operands, detail in program.operations
    ]
    return {"operations": operations, "results": {k: list(v) for k, v in program.results.items()}}


def from_data(
    data: Mapping[str, Any], arguments: Mapping[str, int], results: Mapping[str, int]
) -> Program:
    """The arrays must have these lengths. Bad data raise ValueError, LookupError or TypeError."""
    operations: list[Operation] = []
    for name, operands, detail in data["operations"]:
        if _kinds(operations, operands) != _OPERANDS[name]:
            raise ValueError(f"{name} has the wrong operands")
        if name == "entry":
            detail = (detail[0], range(arguments[detail[0]]).index(detail[1]))
        elif name == "constant":
            detail = float(detail)
        elif name == "lookup" and not arguments[detail]:
            raise ValueError(f"{detail} is empty")
        operations.append(Operation(name, tuple(operands), detail))
    positions = {name: tuple(data["results"][name]) for name in results}
    if any(_kinds(operations, positions[k]) != [False] * size for k, size in results.items()):
        raise ValueError("the results do not fit")
    program = Program(arguments, tuple(operations), positions)
    # Tracing it again keeps every index inside its array, whatever the data say.
    return traced.trace(lambda **arrays: traced.run(program, arrays), **arguments)


def _kinds(earlier: Sequence[Operation], positions: Sequence[int]) -> list[bool]:
    if not all(type(position) is int and position >= 0 for position in positions):
        raise ValueError("a position is not a whole number")
    return [earlier[position].name in CONDITIONS for position in positions]
