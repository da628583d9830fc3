"""What sensors and draws hide from an agent: `info` tells it, and `reset` can set the draws."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask, finite_array

_OPTION = "The reset option parameters"


def true_info(system: System, state: Sequence[float], drawn: Sequence[float]) -> dict[str, Any]:
    return {"state": np.array(state), "parameters": dict(zip(system.vary, drawn, strict=True))}


def true_infos(system: System, states: Array, drawn: Array, rows: Mask | bool) -> dict[str, Any]:
    """As Gymnasium batches `true_info`: beside each key is the mask of the `rows` that have it."""
    masks = np.empty((len(system.vary) + 2, len(states)), dtype=bool)
    masks[:] = rows
    parameters: dict[str, Any] = {}
    for name, values, mask in zip(system.vary, drawn.T.copy(), masks[2:], strict=True):
        parameters[name], parameters[f"_{name}"] = values, mask
    return {
        "state": states.copy(),
        "_state": masks[0],
        "parameters": parameters,
        "_parameters": masks[1],
    }


def given_parameters(system: System, given: object, count: int) -> Array | None:
    """(count, q), with NaN for the parameters that are still to be drawn; None if all are."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError(f"{_OPTION} must be a dict such as {{'m': 0.2}}, got {brief(given)}.")
    if given and not system.vary:  # A wrapper may have taken this option for its own.
        warnings.warn(
            f"{_OPTION} is ignored, as {system.name} draws none. Name them in `vary`, or give "
            "them to gym.make.",
            stacklevel=3,
        )
    if not (given and system.vary):
        return None
    values, names = np.full((count, len(system.vary)), np.nan), list(system.vary)
    for name, value in given.items():
        if name in names:
            values[:, names.index(name)] = _column(value, count, f"{_OPTION}.{name}")
        elif name in system.parameters:
            raise InputError(f"{_OPTION}.{name} is not drawn. Add it to `vary`, or to gym.make.")
        elif str(name).removeprefix("_") not in names:  # A vector environment's info has masks.
            raise InputError(f"{_OPTION}: {unknown('parameter', name, names)}")
    system.domain.check(np.where(np.isnan(values), system.variation.nominal, values), _OPTION)
    return values


def _column(value: object, count: int, label: str) -> Array:
    column = finite_array(value, label)
    if column.shape not in ((), (1,), (count,)):
        each = f", or {count}" if count > 1 else ""
        raise InputError(f"{label} must be one number{each}; got shape {column.shape}.")
    return column
