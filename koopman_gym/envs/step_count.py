"""Counts the steps that a learner takes on our environments, in child processes too.

Each process adds to cells of its own. While a count runs, those are a file in a folder that the
children learn of from the environment, so that no process has to report, or even to end well.
"""

import contextlib
import mmap
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

_FOLDER = "KOOPMAN_GYM_STEP_COUNT"
_TAKEN, _SCORED, _UNCOUNTABLE, _IGNORED = range(4)
_BYTES = 4 * 8

_cell: ContextVar[int] = ContextVar("cell", default=_TAKEN)
_cells = memoryview(bytearray(_BYTES)).cast("q")
_file: Path | None = None


class StepCount(NamedTuple):
    """`scored` are the steps inside `evaluate` and `validate`, and not among those `taken`."""

    taken: int
    scored: int
    uncountable: int


def add_steps(steps: int) -> None:
    _cells[_cell.get()] += steps


def add_scored_steps(steps: int) -> None:
    if _cell.get() == _TAKEN:
        _cells[_SCORED] += steps


def add_uncountable_steps() -> None:
    """For an environment whose steps run where Python does not see them."""
    join_count()
    _cells[_UNCOUNTABLE] = 1


@contextlib.contextmanager
def not_counted() -> Iterator[None]:
    token = _cell.set(_IGNORED)
    try:
        yield
    finally:
        _cell.reset(token)


def join_count() -> None:
    """Adds this process to a count that has begun since it last looked."""
    global _cells, _file
    folder = os.environ.get(_FOLDER)
    if folder is None or (_file is not None and _file.exists()):
        return
    with contextlib.suppress(FileNotFoundError):  # No count is running.
        path = Path(folder, uuid.uuid4().hex)
        with path.open("x+b") as file:
            file.truncate(_BYTES)
            _cells, _file = memoryview(mmap.mmap(file.fileno(), _BYTES)).cast("q"), path


class StepCounter:
    """A context manager. A process runs one at a time."""

    _owner: int | None = None

    def __enter__(self) -> "StepCounter":
        if StepCounter._owner != os.getpid():
            # The folder is the same for all counts, as a fork server keeps its first environment.
            os.environ[_FOLDER] = tempfile.mkdtemp(prefix="koopman-gym-steps-")
            StepCounter._owner = os.getpid()
        self._folder = Path(os.environ[_FOLDER])
        self._folder.mkdir(mode=0o700, exist_ok=True)
        _leave_count()
        join_count()
        self._before = self._total()  # Windows keeps the file of a child that lives on.
        return self

    def read(self) -> StepCount:
        return StepCount(
            *(now - then for now, then in zip(self._total(), self._before, strict=True))
        )

    def __exit__(self, *_: object) -> None:
        _leave_count()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _total(self) -> list[int]:
        contents = (file.read_bytes().ljust(_BYTES, b"\0") for file in self._folder.iterdir())
        processes = [memoryview(content).cast("q") for content in contents]
        return [sum(cells[i] for cells in processes) for i in (_TAKEN, _SCORED, _UNCOUNTABLE)]


def _leave_count() -> None:
    global _cells, _file
    _cells, _file = memoryview(bytearray(_BYTES)).cast("q"), None


def _after_fork() -> None:
    _leave_count()
    join_count()


join_count()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
