"""Named columns from NPZ and MAT files."""

import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from koopman_gym.errors import InputError, unknown
from koopman_gym.files.archives import MAX_BYTES, read_arrays
from koopman_gym.files.text import read_bytes
from koopman_gym.identification.files.delimited import position_of


def read_variables(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".npz":
        return read_arrays(path)
    content = read_bytes(path, MAX_BYTES)
    try:
        size = 8 * sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(io.BytesIO(content)))
        loaded = (
            scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
            if size <= MAX_BYTES
            else None
        )
    except Exception as error:  # SciPy raises many kinds for a damaged file.
        raise InputError(f"{path} is not a usable MAT file ({error}). Save it with -v7.") from None
    if loaded is None:
        raise InputError(f"{path} unpacks past the limit of {MAX_BYTES / 1e6:g} MB. Split it.")
    fields = {
        k: v for struct in loaded.values() if isinstance(struct, dict) for k, v in struct.items()
    }
    return fields | {
        k: v for k, v in loaded.items() if not (isinstance(v, dict) or k.startswith("__"))
    }


def columns_named(variables: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """A matrix x stands for its columns x1, x2, ..., which can also be named one by one."""
    columns: dict[str, Any] = {}
    known = list(variables)
    for name in names:
        place, numbered = position_of(name, known), re.fullmatch(r"(.+?)(\d{1,3})", name)
        whole = place is not None
        place = position_of(numbered[1], known) if numbered and not whole else place
        if place is None:
            raise InputError(unknown("variable", name, known))
        array = np.squeeze(variables[known[place]])
        if array.ndim not in (1, 2):
            raise InputError(
                f"{name} has shape {array.shape}. Save a vector or a matrix of samples."
            )
        parts = (
            [array] if array.ndim == 1 else list(array.T if len(array) >= array.shape[1] else array)
        )
        if whole:
            columns |= {name + f"{i + 1}" * (len(parts) > 1): part for i, part in enumerate(parts)}
        elif numbered and 1 <= int(numbered[2]) <= len(parts):
            columns[name] = parts[int(numbered[2]) - 1]
        else:
            raise InputError(f"There is no {name}: {known[place]} has {len(parts)} columns.")
    return columns
