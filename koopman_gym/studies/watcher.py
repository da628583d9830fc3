"""Finds the sources of a user's agent by watching what its process imports and reads."""

import inspect
import os
import sys
import sysconfig
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from koopman_gym.agent.user_modules import callers, top_level
from koopman_gym.files import cache
from koopman_gym.provenance import our_folders
from koopman_gym.studies.sources import Source, content_digest, folder_of

_WRITING = os.O_WRONLY | os.O_TRUNC | os.O_APPEND | os.O_EXCL
_CLOCK_TICK = 0.02  # Seconds by which a file's time stamp may lag the clock
_COMPILED = (".pyc", ".nbi", ".nbc")  # Python's and numba's caches
_INSTALLED = {"site-packages", "dist-packages"}
_SYSTEM = ("/dev", "/etc", "/proc", "/sys", "/usr/lib", "/usr/share", "/System", "/Library")
_BOOKKEEPERS = (cache.__name__, "importlib.metadata", "linecache")


class Watcher:
    """Watches for the rest of the process's life.

    A module is imported once, so a job rests on all that the process's earlier jobs read too.
    """

    def __init__(self, module: str) -> None:
        self._package = os.path.normcase(top_level(module))
        self._agent_folder = folder_of(module)
        self._working_folder = Path.cwd()
        self._foreign = tuple(map(_prefix, _foreign_folders()))
        self._temporary: set[Path] = set()
        self._read: dict[Path, str | None] = {}
        self._written: set[Path] = set()
        self._job_began = time.time()
        sys.addaudithook(self._on_audit_event)

    def begin_job(self, options: Iterable[object]) -> None:
        """An option that names a file counts, as compiled code opens files unseen."""
        self._job_began = time.time()
        for option in options:
            if isinstance(option, str) and os.path.isfile(option):  # noqa: PTH113  Never raises.
                self._note(_absolute(option))

    def sources(self) -> list[Source]:
        modules = self._modules()
        for path in modules:
            self._note(path)  # An extension module is loaded without an event that names it.
        outputs = self._written | {folder for path in self._written for folder in path.parents}
        return [
            Source(
                path=str(path),
                from_agent=_relative(path, self._agent_folder),
                from_working_folder=_relative(path, self._working_folder),
                digest=digest,
                module=modules.get(path),
                is_folder=path.is_dir(),
            )
            for path, digest in sorted(self._read.items())
            if path not in outputs and self._temporary.isdisjoint([path, *path.parents])
        ]

    def _modules(self) -> dict[Path, str]:
        found = {}
        for name, module in list(sys.modules.items()):
            file = inspect.getattr_static(module, "__file__", None)  # Wakes no lazy module.
            if isinstance(file, str) and self._is_users(file):
                found[_absolute(file)] = name
        return {path: name for path, name in found.items() if path.is_file()}

    def _on_audit_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "exec":
            file = getattr(arguments[0], "co_filename", "")
            if file.endswith(".py") and self._is_users(file):
                self._note(_absolute(file))
        elif event == "tempfile.mkdtemp":
            self._temporary.add(_absolute(arguments[0]))
        elif event == "os.rename":
            self._opened(_absolute(arguments[1]), writing=True)
        elif event == "open" and not isinstance(arguments[0], int):
            name, _, flags = arguments
            self._opened(_absolute(name), writing=bool(flags & _WRITING))
        elif event in ("os.listdir", "os.scandir") and not isinstance(arguments[0], int):
            path = _absolute(arguments[0] or os.curdir)
            is_import = sys._getframe(1).f_code.co_filename.startswith("<frozen importlib")
            if not is_import and not _is_compiled(path) and self._is_new_input(path):
                self._note(path)

    def _opened(self, path: Path, writing: bool) -> None:
        if _is_compiled(path):
            return
        if writing:
            self._written.add(path)
        elif self._is_new_input(path):
            if path.suffix != ".py" and self._was_made_by_the_job(path):
                self._written.add(path)
            else:
                self._note(path)

    def _note(self, path: Path) -> None:
        if path not in self._read:
            self._read[path] = None  # First, because taking the digest raises an audit event too.
            self._read[path] = content_digest(path)

    def _is_new_input(self, path: Path) -> bool:
        """True if the agent reads it, and not a library that starts, keeps books or clears up."""
        if path in self._read or not self._is_users(str(path)):
            return False
        for module, code in callers(sys._getframe()):
            if module.startswith(_BOOKKEEPERS) or (module, code.co_name) == ("shutil", "rmtree"):
                return False
            if self._is_users(code.co_filename):
                return True
            if code.co_name == "<module>":
                return False
        return True  # In a thread, which the agent may have started

    def _is_users(self, file: str) -> bool:
        """The agent's own package is, even when it is installed."""
        if file.startswith("<"):
            return False
        file = os.path.normcase(file)
        parts = file.split(os.sep)  # noqa: PTH206  This runs for every frame, and must be quick.
        for index, part in enumerate(parts[:-1]):
            if part in _INSTALLED:
                return top_level(parts[index + 1]) == self._package
        return not file.startswith(self._foreign)

    def _was_made_by_the_job(self, path: Path) -> bool:
        """Such as a checkpoint that compiled code wrote, and that the agent now reads back."""
        try:
            return self._job_began - _CLOCK_TICK <= path.stat().st_mtime <= time.time()
        except (OSError, ValueError):
            return False


def _foreign_folders() -> set[str]:
    """The operating system's, the standard library's and ours, by every name that they go by."""
    folders: list[str | Path] = [
        *_SYSTEM,
        *filter(None, [os.environ.get("SYSTEMROOT")]),
        sysconfig.get_path("stdlib"),
        Path(inspect.__file__).parent,  # Homebrew's Python loads it from another folder.
        Path(sys.base_exec_prefix, "DLLs"),  # Its extension modules, on Windows
        *our_folders(),
    ]
    return {name for folder in folders for name in (str(folder), os.path.realpath(folder))}


def _prefix(folder: str) -> str:
    return os.path.normcase(folder + os.sep)


def _is_compiled(path: Path) -> bool:
    return path.suffix in _COMPILED or "__pycache__" in path.parts


def _absolute(name: str | bytes | os.PathLike[str]) -> Path:
    """Links stay, so that one which is pointed at new weights is a change."""
    return Path(os.fsdecode(name)).absolute()


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # On another drive
        return str(path)
