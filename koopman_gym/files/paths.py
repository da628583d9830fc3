"""Paths that were typed on Windows, into text in which a backslash starts an escape."""

import os
from pathlib import Path

# What TOML makes of the separator and the next letter, as in "systems\tank.toml"
_ESCAPES = {"\b": "b", "\t": "t", "\n": "n", "\f": "f", "\r": "r", "\x1b": "e", "\\": ""}
_SEPARATED = str.maketrans({found: os.sep + letter for found, letter in _ESCAPES.items()})


def exists(text: str, folder: Path) -> bool:
    """In `folder` or in the working folder."""
    return os.path.exists(folder / text) or os.path.exists(text)  # noqa: PTH110  Never raises.


def as_typed(text: str, folder: Path) -> str:
    """The path with this platform's separator for each backslash, unless it is right as it is."""
    return text if exists(text, folder) else text.translate(_SEPARATED)
