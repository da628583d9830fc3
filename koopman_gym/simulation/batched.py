"""A CasADi function and its reverse derivative as machine code, on many rows at once."""

import ctypes
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from koopman_gym.compiler.from_casadi import program_of
from koopman_gym.compiler.llvm_code import Lanes
from koopman_gym.compiler.machine_code import NativeFunction
from koopman_gym.errors import InputError
from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.values import Array

_ROWS = 64  # In one call of the machine code
_WIDTH = 8  # Rows that share each instruction


class BatchedFunction:
    """Every argument and result is an array with a row for each case, and a column an entry."""

    def __init__(self, function: Any) -> None:
        with casadi_guard():
            sizes = [function.numel_in(i) for i in range(function.n_in())]
            self._symbols = [casadi.SX.sym("argument", size) for size in sizes]
            self._results = [casadi.vec(result) for result in function.call(self._symbols)]
            self._forward = _OnRows(self._symbols, self._results)

    def __call__(self, *arguments: Array) -> list[Array]:
        return self._forward(arguments)

    def pull_back(self, arguments: Sequence[Array], slopes: Sequence[Array]) -> list[Array]:
        """From a number's slopes along the results, its slopes along the arguments."""
        return self._backward([*arguments, *slopes])

    @cached_property
    def _backward(self) -> "_OnRows":
        with casadi_guard():
            seeds = [casadi.SX.sym("slope", result.numel()) for result in self._results]
            total = casadi.dot(casadi.vertcat(*seeds), casadi.vertcat(*self._results))
            slopes = casadi.gradient(total, casadi.vertcat(*self._symbols))
            offsets = np.cumsum([0, *(symbol.numel() for symbol in self._symbols)]).tolist()
            return _OnRows([*self._symbols, *seeds], casadi.vertsplit(slopes, offsets))


class _OnRows:
    def __init__(self, symbols: list[Any], results: list[Any]) -> None:
        self._given = [symbol.numel() for symbol in symbols]
        self._made = [result.numel() for result in results]
        dense = [casadi.densify(result) for result in results]
        program = program_of(casadi.Function("rows", symbols, dense, {"cse": True}))
        arrays = [*program.arguments, *program.results]
        self._native = NativeFunction(program, Lanes(arrays, _WIDTH, passes=_ROWS // _WIDTH))
        self._call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))(self._native.address)

    def __call__(self, arguments: Sequence[Array]) -> list[Array]:
        arrays = [np.ascontiguousarray(argument, dtype=np.float64) for argument in arguments]
        count = len(arrays[0]) if arrays else 0
        shapes, wanted = [a.shape for a in arrays], [(count, size) for size in self._given]
        if shapes != wanted:
            raise InputError(f"The arguments must have the shapes {wanted}; got {shapes}.")
        if missing := -count % _ROWS:
            arrays = [np.pad(array, ((0, missing), (0, 0)), mode="edge") for array in arrays]
        results = [np.empty((count + missing, size)) for size in self._made]
        places = [(array.ctypes.data, 8 * array.shape[1]) for array in (*arrays, *results)]
        for first in range(0, count, _ROWS):
            self._call(*[address + first * row_bytes for address, row_bytes in places])
        return [result[:count] for result in results] if missing else results
