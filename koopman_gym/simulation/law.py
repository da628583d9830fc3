"""A traced policy: it runs in plain Python and in the compiled rollout, and can be exported."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.compiler.program import Program
from koopman_gym.compiler.python_code import float_function
from koopman_gym.compiler.traced import FUNCTIONS, Number, floor, run, trace
from koopman_gym.errors import InputError
from koopman_gym.expressions.codegen import as_function
from koopman_gym.expressions.functions import Expr
from koopman_gym.simulation.episode import EpisodePrograms
from koopman_gym.systems.system import System
from koopman_gym.values import Array

Numbers = Sequence[Number]
Floats = tuple[float, ...]
LawMemory = tuple[int, Floats]  # The step count, and the rest

_LONG_PROGRAM = 3000  # Operations. Python needs 50 microseconds for so many; compiling, a second.


@dataclass(frozen=True, eq=False)
class FeedbackLaw:
    """A Program from the observation `x`, the `step` and a `table` of numbers to the `action`.

    As a Policy, its memory is the step count. It may keep more, such as an integral: the Program
    then also takes `memory` and gives `next_memory`, and an episode begins with this `memory`.
    """

    program: Program
    table: Array
    memory: Floats = ()

    def __post_init__(self) -> None:
        length = self.program.arguments["table"]
        if np.shape(self.table) != (length,):
            raise InputError(
                f"This law's table must have shape ({length},), got {np.shape(self.table)}."
            )
        length = self.program.arguments.get("memory", 0)
        if len(self.memory) != length:
            raise InputError(f"This law's memory must have {length} numbers, got {self.memory}.")

    def check_fits(self, system: System) -> None:
        n, m = self.program.arguments["x"], len(self.program.results["action"])
        readings = system.derived(EpisodePrograms).reading_count
        if (n, m) != (readings, system.m):
            shown = "readings" if system.sensors.declared else "states"
            raise InputError(
                f"The law is for {n} {shown} and {m} inputs, but {system.name} has {readings} and "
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
            return {"action": _entries(function(state, step[0], table), system.m, "inputs")}

        numbers = np.array(table, dtype=np.float64).ravel()
        readings = system.derived(EpisodePrograms).reading_count
        return cls(trace(law, x=readings, step=1, table=len(numbers)), numbers)

    @classmethod
    def recurrent(
        cls,
        system: System,
        observables: Sequence[Expr],
        function: Callable[[Any, Any, Numbers], tuple[Any, Any]],
        memory: Sequence[float],
        table: ArrayLike = (),
    ) -> "FeedbackLaw":
        """The law `function(y, memory, table) -> (action, next memory)`, from this first `memory`.

        y has the values of the `observables`, which are expressions of the state or the readings.
        """
        lift, size = _of_readings(system, observables), len(memory)

        def law(x: Numbers, step: Numbers, table: Numbers, memory: Numbers) -> dict[str, Numbers]:
            given = (np.array(list(part), dtype=object) for part in (lift(list(x)), memory))
            action, following = function(next(given), next(given), table)
            return {
                "action": _entries(action, system.m, "inputs"),
                "next_memory": _entries(following, size, "numbers for its memory"),
            }

        numbers = np.array(table, dtype=np.float64).ravel()
        sizes = {"x": len(system.readings), "step": 1, "table": len(numbers), "memory": size}
        return cls(trace(law, **sizes), numbers, tuple(map(float, memory)))

    @classmethod
    def from_expressions(cls, system: System, expressions: Sequence[Expr]) -> "FeedbackLaw":
        """The law whose inputs are these expressions of the state, or of the readings."""
        inputs = _of_readings(system, expressions)
        return cls.traced(system, lambda x, _: inputs(x))

    @classmethod
    def scheduled(cls, system: System, factors: Sequence[Expr], gains: Array) -> "FeedbackLaw":
        """The law gains[step] @ (*factors, 1), for gains (steps, m, p + 1) that then repeat."""
        lift, steps = _of_readings(system, factors), len(gains)
        used = gains.any(axis=0)

        def law(x: Any, step: Any, table: Any) -> Any:
            first = (step - steps * floor((step + 0.5) / steps)) * int(used.sum())
            entries = np.zeros(used.shape, dtype=object)
            entries[used] = table.stretch(first, int(used.sum()))
            return entries @ np.array([*lift(x), 1.0], dtype=object)

        return cls.by_step(system, law, gains[:, used])

    def within(self, x: Numbers, step: Number, table: Numbers) -> Numbers:
        """Its action as a part of another traced law, whose table begins with this one's."""
        return run(self.program, {"x": x, "step": [step], "table": table})["action"]

    @property
    def is_long(self) -> bool:
        """Whether even `function` runs it as machine code."""
        return len(self.program.operations) > _LONG_PROGRAM

    def first_memory(self, step: int = 0) -> LawMemory:
        return step, self.memory

    def step(self, memory: LawMemory, observation: Sequence[float]) -> tuple[LawMemory, Floats]:
        """The next memory, and the action before any clipping."""
        step, rest = memory
        action, rest = self._run(observation, (step,), self._numbers, rest)
        return (step + 1, rest), action

    @cached_property
    def function(self) -> Callable[..., Floats]:
        """`function(x, step=0)` is the law for one state, before any clipping."""
        if self.memory:
            raise InputError("This law has a memory, so it is no function of x. Use its `step`.")
        call, table = self._run, self._numbers
        return lambda x, step=0: call(x, (step,), table, ())[0]

    @cached_property
    def _run(self) -> Callable[..., Any]:
        program = with_memory(self.program)
        return _in_machine_code(program) if self.is_long else float_function(program)

    @cached_property
    def _numbers(self) -> Any:
        """The table as `_run` takes it."""
        numbers = self.table.tolist()
        return (ctypes.c_double * len(numbers))(*numbers) if self.is_long else numbers

    def __getstate__(self) -> dict[str, Any]:
        return {"program": self.program, "table": self.table, "memory": self.memory}


def _entries(values: Any, count: int, kind: str) -> Numbers:
    entries: Numbers = np.array(values, dtype=object).ravel().tolist()
    if len(entries) != count:
        raise InputError(f"The law must give {count} {kind}, but gave {len(entries)}.")
    return entries


def _of_readings(system: System, expressions: Sequence[Expr]) -> Callable[[Numbers], Numbers]:
    system.sensors.check_covers(expressions, "The law")
    return as_function(expressions, system.sensors.symbols, FUNCTIONS)


def with_memory(program: Program) -> Program:
    """A law's Program in the one form that drivers call, whether or not it has a memory:
    from `x`, `step`, `table` and `memory` to `action` and `next_memory`."""
    arguments = {name: program.arguments.get(name, 0) for name in ("x", "step", "table", "memory")}
    results = {name: program.results.get(name, ()) for name in ("action", "next_memory")}
    return Program(arguments, program.operations, results)


def _in_machine_code(program: Program) -> Callable[..., Any]:
    from koopman_gym.compiler.machine_code import NativeFunction  # numba is slow to import.

    native = NativeFunction(program)
    call = ctypes.CFUNCTYPE(None)(native.address)
    state, count = ctypes.c_double * program.arguments["x"], ctypes.c_double * 1
    action = ctypes.c_double * len(program.results["action"])
    remembered = ctypes.c_double * program.arguments["memory"]

    def run_native(x: Floats, step: Floats, table: Any, memory: Floats, _: object = native) -> Any:
        """The last argument keeps the machine code alive."""
        if len(x) != program.arguments["x"]:
            raise InputError(f"The law takes {program.arguments['x']} states, got {len(x)}.")
        inputs, kept = action(), remembered(*memory)
        call(state(*x), count(*step), table, kept, inputs, kept)
        return tuple(inputs[:]), tuple(kept[:])

    return run_native
