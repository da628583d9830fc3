"""NPZ archives of plain arrays. Nothing is ever unpickled."""

import io
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.files.atomic import write_atomically
from koopman_gym.files.text import read_bytes

MAX_BYTES = 1_000_000_000


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    packed = io.BytesIO()
    np.savez_compressed(packed, **arrays)
    write_atomically(path, packed.getvalue())


def read_arrays(path: Path) -> dict[str, Any]:
    packed = io.BytesIO(read_bytes(path, MAX_BYTES))
    try:
        size = sum(member.file_size for member in zipfile.ZipFile(packed).infolist())
        packed.seek(0)
        arrays = dict(np.load(packed, allow_pickle=False)) if size <= MAX_BYTES else None
    except (ValueError, OSError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        cause = "it holds pickled objects" if "pickle" in str(error) else error
        raise InputError(f"{path} is not a usable NPZ file ({cause}). Save it again.") from None
    if arrays is None:
        raise InputError(f"{path} unpacks past the limit of {MAX_BYTES / 1e6:g} MB. Split it.")
    return arrays
