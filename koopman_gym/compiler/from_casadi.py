"""A CasADi function as a Program, so that its derivatives can become machine code too."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi

from koopman_gym.compiler import traced
from koopman_gym.compiler.program import Program
from koopman_gym.compiler.traced import Number, where

_SAME_NAME = (
    "add sub mul div neg sqrt floor exp log pow sin cos tan asin acos atan atan2 sinh cosh tanh"
)
_NAMES = {getattr(casadi, f"OP_{name.upper()}"): name for name in _SAME_NAME.split()}
_NAMES |= {casadi.OP_FABS: "abs", casadi.OP_CONSTPOW: "pow"}

# CasADi's conditions are the numbers 0 and 1.
_COMPOSITES: dict[int, Callable[..., Number]] = {
    casadi.OP_ASSIGN: lambda a: a,
    casadi.OP_SQ: lambda a: a * a,
    casadi.OP_TWICE: lambda a: a + a,
    casadi.OP_INV: lambda a: 1.0 / a,
    casadi.OP_LT: lambda a, b: where(a < b, 1.0, 0.0),
    casadi.OP_LE: lambda a, b: where(a <= b, 1.0, 0.0),
    casadi.OP_EQ: lambda a, b: where(a == b, 1.0, 0.0),
    casadi.OP_NE: lambda a, b: where(a != b, 1.0, 0.0),
    casadi.OP_NOT: lambda a: where(a == 0, 1.0, 0.0),
    casadi.OP_AND: lambda a, b: where((a != 0) & (b != 0), 1.0, 0.0),
    casadi.OP_OR: lambda a, b: where((a != 0) | (b != 0), 1.0, 0.0),
    casadi.OP_IF_ELSE_ZERO: lambda a, b: where(a != 0, b, 0.0),
    casadi.OP_FMIN: lambda a, b: where(a < b, a, b),
    casadi.OP_FMAX: lambda a, b: where(b < a, a, b),
    casadi.OP_SIGN: lambda a: where(a < 0, -1.0, where(a > 0, 1.0, 0.0)),
}


def program_of(function: Any) -> Program:
    """The arrays keep the function's names. Structural zeros are never written."""
    inputs, outputs = function.name_in(), function.name_out()
    nonzeros = [function.sparsity_out(name).find() for name in outputs]

    def evaluate(**arguments: Sequence[Number]) -> dict[str, list[Number]]:
        results: dict[str, list[Number]] = {
            name: [None] * function.numel_out(name) for name in outputs
        }
        slots: dict[int, Number] = {}
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            reads, writes = function.instruction_input(k), function.instruction_output(k)
            if code == casadi.OP_OUTPUT:
                array, entry = writes
                results[outputs[array]][nonzeros[array][entry]] = slots[reads[0]]
            elif code == casadi.OP_INPUT:
                slots[writes[0]] = arguments[inputs[reads[0]]][reads[1]]
            elif code == casadi.OP_CONST:
                slots[writes[0]] = function.instruction_constant(k)
            elif code in _NAMES:
                slots[writes[0]] = traced.apply(_NAMES[code], *(slots[slot] for slot in reads))
            else:
                slots[writes[0]] = _COMPOSITES[code](*(slots[slot] for slot in reads))
        return results

    return traced.trace(evaluate, **{name: function.numel_in(name) for name in inputs})
