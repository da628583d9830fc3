"""The user's files that a job's result rests on, and whether they are still the same."""

import functools
import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from koopman_gym.agent.user_modules import source_file
from koopman_gym.provenance import file_digest

_NAMES_SHOWN = 10


@dataclass(frozen=True)
class Source:
    """A module, a data file, or a folder that was listed.

    Nothing tells how the agent built the path, and the study may since have moved or be on another
    machine. So the path is kept in three forms, and each that leads to a file must agree.

    Attributes:
        digest: Of the content when the job read it. None if the job found nothing there.
        module: Its name, if it was imported.
    """

    path: str
    from_agent: str
    from_working_folder: str
    digest: str | None
    module: str | None
    is_folder: bool

    def has_changed(self, agent_folder: Path) -> bool:
        expected = {self.digest} if self.digest else set()
        return self._digests_here(agent_folder) != expected

    def has_other_copy(self, agent_folder: Path) -> bool:
        return not self.is_folder and bool(self._digests_here(agent_folder) - {self.digest})

    def _digests_here(self, agent_folder: Path) -> set[str]:
        imported = source_file(self.module) if self.module else None
        guesses = [Path(self.path), agent_folder / self.from_agent, Path(self.from_working_folder)]
        places = [imported] if imported else guesses
        return {digest for digest in map(content_digest, places) if digest}


def changed(module: str, sources: Iterable[dict[str, Any]]) -> list[str]:
    """The names of the sources that differ now, have appeared, or are gone."""
    folder = folder_of(module)
    stored = (Source(**fields) for fields in sources)
    return [source.from_agent for source in stored if source.has_changed(folder)]


def conflicting(module: str, sources: Iterable[dict[str, Any]]) -> list[str]:
    """The names of the files that this machine has too, with other content."""
    folder = folder_of(module)
    stored = (Source(**fields) for fields in sources)
    return [source.from_agent for source in stored if source.has_other_copy(folder)]


def listed(names: Iterable[str]) -> str:
    ordered = sorted(names)
    more = len(ordered) - _NAMES_SHOWN
    return ", ".join(ordered[:_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


def folder_of(module: str) -> Path:
    file = source_file(module)
    return file.parent if file else Path.cwd()


def content_digest(path: Path) -> str | None:
    """Of a file's bytes or a folder's names. None if it is neither, or cannot be read."""
    try:
        if path.is_dir():
            names = sorted(entry.name for entry in path.iterdir())
            shown = [name for name in names if not name.startswith((".", "__pycache__"))]
            return hashlib.sha256(ascii(shown).encode()).hexdigest()
        if not path.is_file():
            return None
        status = path.stat()
        return _digest_once(path.absolute(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except (OSError, ValueError):
        return None


@functools.cache
def _digest_once(path: Path, *_unchanged_while: int) -> str:
    """Many jobs share one file of weights, which may be large."""
    return file_digest(path)
