"""A feedback law in C: one function, or with a memory two."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from koopman_gym.agent.c_names import check_function_name
from koopman_gym.compiler import traced
from koopman_gym.compiler.c_code import Precision, c_statements
from koopman_gym.compiler.program import Program
from koopman_gym.simulation.episode import clipped
from koopman_gym.simulation.law import FeedbackLaw, with_memory
from koopman_gym.systems.system import System

_VERSION, _VERSION_WITH_MEMORY = 1, 2


@dataclass(frozen=True, eq=False)
class CLaw:
    """A law of these `readings`. The file's comment repeats `notes`, which are of the agent, and
    `doubts`, which are of the C alone."""

    system: System
    law: FeedbackLaw
    readings: tuple[str, ...]
    notes: Sequence[str]
    doubts: Sequence[str] = ()

    def source(self, name: str, precision: Precision) -> str:
        check_function_name(name)
        statements = c_statements(self._program(), precision)
        text, law, system = "\n".join(statements), self.law, self.system
        opening = _array("table", law.table.tolist(), precision) if "table[" in text else []
        if law.memory:
            about, functions = self._with_memory(name, precision, opening, statements)
        else:
            about, functions = self._alone(name, precision, opening, statements)
        version = _VERSION_WITH_MEMORY if law.memory else _VERSION
        timing = "once a sample" if system.discrete else f"every {system.dt!r} time units"
        if system.discrete and system.observer:
            timing += f", every {system.dt!r} time units"
        comment = [
            f"A feedback law for {system.name}. koopman-gym C export, version {version}.",
            f"Call it {timing}, and hold u until the next call.",
            f"{self._argument}: {', '.join(self.readings)}",
            f"u: {', '.join(system.inputs)}, within the limits",
            *about,
            *self.notes,
            *self.doubts,
        ]
        rows = (f" * {row}" for line in comment for row in textwrap.wrap(_inert(line), 96))
        return "\n".join(["/*", *rows, " */", "#include <math.h>", "", *functions, ""])

    @property
    def _argument(self) -> str:
        return "y" if self.law.memory else "x"

    def _program(self) -> Program:
        law = self.law

        def control(steps: Any, table: Any, kept: Any, **readings: Any) -> dict[str, list[Any]]:
            given = {"x": readings[self._argument], "step": steps, "table": table, "memory": kept}
            results = traced.run(with_memory(law.program), given)
            return {"u": clipped(self.system, results["action"]), "next": results["next_memory"]}

        sizes = {self._argument: len(self.readings), "table": len(law.table)}
        return traced.trace(control, steps=1, kept=len(law.memory), **sizes)

    def _alone(
        self, name: str, precision: Precision, opening: list[str], statements: list[str]
    ) -> tuple[list[str], list[str]]:
        """Like `_with_memory`, it gives lines for the comment and lines of code."""
        text, real, count = "\n".join(statements), precision.type, len(self.readings)
        counts = "steps[" in text
        body = [
            *opening,
            f"const {real} steps[1] = {{({real})step}};" if counts else "(void)step;",
            *(f"(void){array};" for array in ("x", "u") if f"{array}[" not in text),
            *statements,
        ]
        head = f"void {name}(const {real} x[{count}], long step, {real} u[{self.system.m or 1}])"
        use = "the calls since the episode began, from 0" if counts else "not used"
        return [f"step: {use}"], _function(head, body)

    def _with_memory(
        self, name: str, precision: Precision, opening: list[str], statements: list[str]
    ) -> tuple[list[str], list[str]]:
        real, size, count = precision.type, len(self.law.memory), len(self.readings)
        memory, m, text = f"{name}_memory *memory", self.system.m or 1, "\n".join(statements)
        reset = [
            *_array("first", self.law.memory, precision),
            f"for (int i = 0; i < {size}; i++) memory->values[i] = first[i];",
            "memory->step = 0;",
        ]
        counts = "steps[" in text
        step = [
            *opening,
            *[f"const {real} steps[1] = {{({real})memory->step}};"] * counts,
            *[f"const {real} *kept = memory->values;"] * ("kept[" in text),
            f"{real} next[{size}];",
            f"for (int i = 0; i < {count}; i++) {{",
            "    if (!isfinite(y[i])) {",
            f"        for (int j = 0; j < {m}; j++) u[j] = NAN;",
            "        return;",
            "    }",
            "}",
            *statements,
            f"for (int i = 0; i < {size}; i++) memory->values[i] = next[i];",
            *["memory->step++;"] * counts,
        ]
        about = [
            f"memory: yours to keep, one for each plant. Call {name}_reset before each run, and "
            "apply every u as it is given.",
            "A reading that is not finite gives a u of NaN, and leaves the memory as it was.",
        ]
        return about, [
            *("typedef struct {", f"    {real} values[{size}];", "    long step;"),
            *(f"}} {name}_memory;", ""),
            *_function(f"void {name}_reset({memory})", reset),
            "",
            *_function(f"void {name}({memory}, const {real} y[{count}], {real} u[{m}])", step),
        ]


def _function(head: str, body: list[str]) -> list[str]:
    return [head, "{", *(f"    {line}" for line in body), "}"]


def _array(name: str, values: Sequence[float], precision: Precision) -> list[str]:
    rows = textwrap.wrap(", ".join(map(precision.number, values)), 92, break_on_hyphens=False)
    head = f"static const {precision.type} {name}[{len(values)}] = {{"
    return [head, *(f"    {row}" for row in rows), "};"]


def _inert(text: str) -> str:
    """Nothing that could end a comment, open another or join two lines."""
    escaped = " ".join(text.split()).encode("ascii", "backslashreplace").decode()
    return re.sub(r"[^ -~]|[\\?*]", "_", escaped)
