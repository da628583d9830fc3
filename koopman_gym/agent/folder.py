"""A saved agent's folder: a JSON record and arrays.

Version 1 holds a network, and 2 a law. Version 3 may add the law's first memory, and an estimator
in front of it, with the System that the estimator is made from. Or it holds a network that sees a
stack of `frames`.
"""

import base64
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from koopman_gym.compiler import stored
from koopman_gym.errors import InputError, brief
from koopman_gym.files.archives import read_arrays, write_arrays
from koopman_gym.files.atomic import write_atomically
from koopman_gym.files.text import read_text
from koopman_gym.files.toml import blaming, check_version
from koopman_gym.provenance import library_versions
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.systems.system import System
from koopman_gym.values import Array

NETWORK_VERSION, LAW_VERSION, MEMORY_VERSION = 1, 2, 3
RECORD = "agent.json"
WEIGHTS = "weights.npz"

_MAX_RECORD = 50_000_000  # Bytes; a law of a million operations


def write_folder(folder: Path, record: str, arrays: Mapping[str, Array]) -> None:
    """The record goes last, so that a folder with one is complete."""
    write_arrays(folder / WEIGHTS, arrays)
    write_atomically(folder / RECORD, record)


def write_law(
    folder: Path,
    system: System,
    law: FeedbackLaw,
    details: dict[str, Any],
    caveats: Sequence[str],
    later: dict[str, Any],
) -> None:
    """`later` has any entries that came with version 3."""
    record = {
        "version": LAW_VERSION,
        "env": system.name,
        "fingerprint": system.fingerprint,
        "states": system.readings,
        "inputs": system.inputs,
        "details": details,
        "caveats": caveats,
        "libraries": library_versions(),
        "program": stored.to_data(law.program),
    }
    if law.memory:
        later = later | {"memory": law.memory}
    if later:
        record |= {"version": MEMORY_VERSION, **later}
    write_folder(folder, json.dumps(record, separators=(",", ":")), {"table": law.table})


def pack_agent(folder: Path) -> dict[str, str]:
    """A saved agent's folder as JSON, so that it can travel in a job or a result."""
    contents = {name: (folder / name).read_bytes() for name in (RECORD, WEIGHTS)}
    return {name: base64.b64encode(content).decode() for name, content in contents.items()}


def unpack_agent(files: dict[str, str], folder: Path) -> None:
    for name in (WEIGHTS, RECORD):  # The record comes last, as it marks the folder as an agent.
        write_atomically(folder / name, base64.b64decode(files[name]))


def read_folder(folder: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    if not (folder / RECORD).is_file():
        raise InputError(
            f"{folder} has no {RECORD}. Name a folder that `koopman-gym train` or `export` wrote."
        )
    text, arrays = read_text(folder / RECORD, _MAX_RECORD), read_arrays(folder / WEIGHTS)
    with damage_reported(folder):
        record = json.loads(text)
        check_version(record["version"], MEMORY_VERSION)
    return record, arrays


@contextmanager
def damage_reported(folder: Path) -> Iterator[None]:
    with blaming(folder):
        try:
            yield
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, ArithmeticError, RecursionError) as error:
            raise InputError(
                f"The agent is damaged ({brief(error)}). Restore it, or make it again."
            ) from None
