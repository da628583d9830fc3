"""Lets a numba kernel call a NativeFunction by its address, so one kernel serves every System."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.errors import TypingError
from numba.extending import intrinsic


@intrinsic  # type: ignore[untyped-decorator]
def call(_: Any, address: Any, arrays: Any) -> Any:
    """`call(address, (input0, ..., output0, ...))` passes each array's data."""
    are_plain = all(kind.layout == "C" and kind.dtype == types.float64 for kind in arrays)
    if not (are_plain and arrays[-1].mutable):
        raise TypingError(
            f"Machine code takes contiguous float64 arrays, and writes to the last; got {arrays}."
        )

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, builder.extract_value(arguments[1], i)).data
            for i, kind in enumerate(arrays)
        ]
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.none(address, arrays), generate
