"""A feedback law in a form that runs both in plain Python and in the compiled rollout."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.compiler.program import Program
from koopman_gym.compiler.python_code import float_function
from koopman_gym.compiler.traced import FUNCTIONS, Number, floor, trace
from koopman_gym.errors import InputError
from koopman_gym.expressions.codegen import as_function
from koopman_gym.expressions.functions import Expr
from koopman_gym.systems.system import System
from koopman_gym.values import Array

Numbers = Sequence[Number]

_LONG_PROGRAM = 3000  # Operations. Python needs 50 microseconds for so many; compiling, a second.


@dataclass(frozen=True, eq=False)
class FeedbackLaw:
    """A Program from the state `x`, the `step` and a `table` of numbers to the `action`."""

    program: Program
    table: Array

    def __post_init__(self) -> None:
        length = self.program.arguments["table"]
        if np.shape(self.table) != (length,):
            raise InputError(
                f"This law's table must have shape ({length},), got {np.shape(self.table)}."
            )

    def check_fits(self, system: System) -> None:
        n, m = self.program.arguments["x"], len(self.program.results["action"])
        if (n, m) != (system.n, system.m):
            raise InputError(
                f"The law is for {n} states and {m} inputs, but {system.name} has {system.n} and "
                f"{system.m}. Design it for this system."
            )

    @classmethod
    def traced(
        cls, system: System, function: Callable[[Any, Numbers], Any], table: ArrayLike = ()
    ) -> "FeedbackLaw":
        """The law `function(x, table)`, which is called once, on traced numbers.

        It may use arithmetic, `@`, the functions of `traced`, and `table[index]` with a computed
        index. It returns an entry for each input.
        """
        return cls.by_step(system, lambda x, _, table: function(x, table), table)

    @classmethod
    def by_step(
        cls, system: System, function: Callable[[Any, Number, Numbers], Any], table: ArrayLike = ()
    ) -> "FeedbackLaw":
        """Likewise `function(x, step, table)`, with the steps counted from 0."""

        def law(x: Numbers, step: Numbers, table: Numbers) -> dict[str, Numbers]:
            state = np.array(list(x), dtype=object)
            action = np.array(function(state, step[0], table), dtype=object).ravel().tolist()
            if len(action) != system.m:
                raise InputError(f"The law must give {system.m} inputs, but gave {len(action)}.")
            return {"action": action}

        numbers = np.array(table, dtype=np.float64).ravel()
        return cls(trace(law, x=system.n, step=1, table=len(numbers)), numbers)

    @classmethod
    def from_expressions(cls, system: System, expressions: Sequence[Expr]) -> "FeedbackLaw":
        """The law whose inputs are these expressions of the state."""
        inputs = as_function(expressions, system.state_symbols, FUNCTIONS)
        return cls.traced(system, lambda x, _: inputs(x))

    @classmethod
    def scheduled(cls, system: System, factors: Sequence[Expr], gains: Array) -> "FeedbackLaw":
        """The law gains[step] @ (*factors, 1), for gains (steps, m, p + 1) that then repeat."""
        lift, steps = as_function(factors, system.state_symbols, FUNCTIONS), len(gains)
        used = gains.any(axis=0)

        def law(x: Any, step: Any, table: Any) -> Any:
            first = (step - steps * floor((step + 0.5) / steps)) * int(used.sum())
            entries = np.zeros(used.shape, dtype=object)
            entries[used] = table.stretch(first, int(used.sum()))
            return entries @ np.array([*lift(x), 1.0], dtype=object)

        return cls.by_step(system, law, gains[:, used])

    @property
    def is_long(self) -> bool:
        """Whether even `function` runs it as machine code."""
        return len(self.program.operations) > _LONG_PROGRAM

    @cached_property
    def function(self) -> Callable[..., tuple[float, ...]]:
        """`function(x, step=0)` is the law for one state, before any clipping."""
        if self.is_long:
            return _in_machine_code(self.program, self.table)
        program, table = float_function(self.program), self.table.tolist()
        return lambda x, step=0: program(x, (step,), table)[0]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "function"}


def _in_machine_code(program: Program, table: Array) -> Callable[..., tuple[float, ...]]:
    from koopman_gym.compiler.machine_code import NativeFunction  # numba is slow to import.

    native, numbers = NativeFunction(program), (ctypes.c_double * len(table))(*table.tolist())
    call = ctypes.CFUNCTYPE(None)(native.address)
    state, count = ctypes.c_double * program.arguments["x"], ctypes.c_double * 1
    action = ctypes.c_double * len(program.results["action"])

    def function(x: Sequence[float], step: int = 0, _: object = native) -> tuple[float, ...]:
        """The last argument keeps the machine code alive."""
        if len(x) != program.arguments["x"]:
            raise InputError(f"The law takes {program.arguments['x']} states, got {len(x)}.")
        inputs = action()
        call(state(*x), count(step), numbers, inputs)
        return tuple(inputs)

    return function
