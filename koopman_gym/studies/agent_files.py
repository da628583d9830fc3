"""A saved agent's folder as JSON, so that it can travel in a job or a result."""

import base64
from pathlib import Path

from koopman_gym.agent.folder import RECORD, WEIGHTS
from koopman_gym.files.atomic import write_atomically


def pack_agent(folder: Path) -> dict[str, str]:
    contents = {name: (folder / name).read_bytes() for name in (RECORD, WEIGHTS)}
    return {name: base64.b64encode(content).decode() for name, content in contents.items()}


def unpack_agent(files: dict[str, str], folder: Path) -> None:
    for name in (WEIGHTS, RECORD):  # The record comes last, as it marks the folder as an agent.
        write_atomically(folder / name, base64.b64decode(files[name]))
