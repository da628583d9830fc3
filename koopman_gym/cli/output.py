"""How commands print. Users' text is never read as markup."""

import contextlib
import io
import json
import math
import sys
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table

if TYPE_CHECKING:
    from koopman_gym.systems.system import System

_TARGETS_SHOWN = 8


def escape_what_streams_lack() -> None:
    """Redirected output on Windows is cp1252, where printing a Greek name would raise."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def print_json(content: Any) -> None:
    print(json.dumps(_strict(content), indent=2, allow_nan=False))


def strays_to_stderr() -> AbstractContextManager[Any]:
    """Keeps what users' agents print out of the command's own output."""
    return contextlib.redirect_stdout(sys.stderr)


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)
) -> None:
    """Columns are right-aligned, but for those in `left`."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, title in enumerate(map(_as_printed, header)):
        table.add_column(title, justify="left" if index in left else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(_as_printed, row))
    width = None if sys.stdout.isatty() else 200
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)


def _as_printed(text: str) -> str:
    """Escaped before the columns are measured, so that they stay in line."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def target_text(system: "System") -> str:
    """Where the measured states are to go, and the inputs that hold them there."""
    measured = len(system.observer.noise) if system.observer else system.n

    def listed(names: Sequence[str], values: Any) -> str:
        pairs = [f"{name} = {value:.6g}" for name, value in zip(names, values, strict=False)]
        return ", ".join(pairs[:_TARGETS_SHOWN]) + ", ..." * (len(pairs) > _TARGETS_SHOWN)

    held = f", held by {listed(system.inputs, system.holding_input)}" if system.m else ""
    return f"Target: {listed(system.states[:measured], system.target)}{held}."
