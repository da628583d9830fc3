"""A feedback law as one C function."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

from koopman_gym.agent.c_names import check_function_name
from koopman_gym.compiler import traced
from koopman_gym.compiler.c_code import c_number, c_statements
from koopman_gym.simulation.episode import clipped
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.systems.system import System

VERSION = 1


def c_function(system: System, law: FeedbackLaw, name: str, notes: Sequence[str]) -> str:
    check_function_name(name)

    def control(x: Any, steps: Any, table: Any) -> dict[str, list[Any]]:
        action = traced.run(law.program, {"x": x, "step": steps, "table": table})["action"]
        return {"u": clipped(system, action)}

    size = len(system.readings)
    program = traced.trace(control, x=size, steps=1, table=len(law.table))
    statements = c_statements(program)
    text, opening = "\n".join(statements), []
    if "table[" in text:
        numbers = textwrap.wrap(
            ", ".join(map(c_number, law.table.tolist())), 92, break_on_hyphens=False
        )
        opening += [
            f"static const double table[{len(law.table)}] = {{",
            *(f"    {row}" for row in numbers),
            "};",
        ]
    counts = "steps[" in text
    opening.append("const double steps[1] = {(double)step};" if counts else "(void)step;")
    opening += [f"(void){array};" for array in ("x", "u") if f"{array}[" not in text]
    timing = "once a sample" if system.discrete else f"every {system.dt!r} time units"
    about = [
        f"A feedback law for {system.name}. koopman-gym C export, version {VERSION}.",
        f"Call it {timing}, and hold u until the next call.",
        f"x: {', '.join(system.readings)}",
        f"u: {', '.join(system.inputs)}, within the limits",
        "step: the calls since the episode began, from 0" if counts else "step: not used",
        *notes,
    ]
    lines = [
        "/*",
        *(f" * {row}" for line in about for row in textwrap.wrap(_inert(line), 96)),
        " */",
        "#include <math.h>",
        "",
        f"void {name}(const double x[{size}], long step, double u[{system.m or 1}])",
        "{",
        *(f"    {line}" for line in (*opening, *statements)),
        "}",
    ]
    return "\n".join(lines) + "\n"


def _inert(text: str) -> str:
    """Nothing that could end a comment, open another or join two lines."""
    escaped = " ".join(text.split()).encode("ascii", "backslashreplace").decode()
    return re.sub(r"[^ -~]|[\\?*]", "_", escaped)
