"""A progress bar on standard error, which appears only once work has proved to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

Advance = Callable[[int], None]

_PATIENCE_SECONDS = 1.0


@contextmanager
def progress_bar(label: str, total: int, enabled: bool | None) -> Iterator[Advance]:
    """Yields a function to call with each amount of work done. None enables it on a terminal."""
    shown = sys.stderr is not None and sys.stderr.isatty() if enabled is None else enabled
    began, done = time.monotonic(), 0
    bar: Any = None

    def advance(amount: int) -> None:
        nonlocal bar, done
        done += amount
        if bar is None and shown and time.monotonic() - began > _PATIENCE_SECONDS:
            from rich.console import Console
            from rich.markup import escape
            from rich.progress import Progress

            console = Console(stderr=True)
            bar = cleanup.enter_context(Progress(console=console, transient=console.is_terminal))
            bar.add_task(escape(label), total=total)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    with ExitStack() as cleanup:
        yield advance
