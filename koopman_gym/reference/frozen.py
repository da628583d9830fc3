"""The catalogue's noisy references that an agent designed, kept as data so that they never move.

A folder in `laws/` is a saved law's, with two more files: the plant that the law is the reference
for, and a record of who designed it and which edition it is. runs/freeze.py writes it.
"""

import functools
import json
from dataclasses import dataclass
from pathlib import Path

from koopman_gym.agent.folder import damage_reported
from koopman_gym.agent.interface import Agent
from koopman_gym.agent.saved_law import load_folder
from koopman_gym.files.atomic import write_atomically
from koopman_gym.files.text import read_text
from koopman_gym.files.toml import check_version
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.systems.lookup import read_system
from koopman_gym.systems.system import System

VERSION = 1
LAWS = Path(__file__).with_name("laws")

_RECORD, _PLANT = "reference.json", "system.toml"
_MAX_RECORD = 10_000  # Bytes


@dataclass(frozen=True, eq=False)
class FrozenReference:
    folder: Path
    system: System
    edition: int
    designer: str

    @property
    def name(self) -> str:
        return f"{self.folder.name}'s frozen reference (edition {self.edition}, by {self.designer})"

    def law(self) -> FeedbackLaw:
        law = load_folder(self.folder)(self.system).law
        assert law is not None
        return law


def frozen_reference(system: System) -> FrozenReference | None:
    """Only for the very plant, cost, horizon and box of starts, whatever the System's name."""
    return next((one for one in _read_all(LAWS) if one.system == system), None)


def freeze(agent: Agent, designer: str) -> FrozenReference:
    """Makes the agent's law the next edition of its plant's reference."""
    folder = LAWS / agent.system.name
    edition = _read(folder).edition + 1 if folder.exists() else 1
    agent.save(folder)
    agent.system.save(folder / _PLANT)
    record = {"version": VERSION, "edition": edition, "designer": designer}
    write_atomically(folder / _RECORD, json.dumps(record, indent=1) + "\n")
    _read_all.cache_clear()
    return _read(folder)


@functools.cache
def _read_all(laws: Path) -> tuple[FrozenReference, ...]:
    return tuple(_read(folder) for folder in sorted(laws.iterdir()) if folder.is_dir())


def _read(folder: Path) -> FrozenReference:
    text, system = read_text(folder / _RECORD, _MAX_RECORD), read_system(folder / _PLANT)
    with damage_reported(folder):
        record = json.loads(text)
        check_version(record["version"], VERSION)
        return FrozenReference(folder, system, int(record["edition"]), str(record["designer"]))
