"""Values that a user gives for parameters that would be drawn."""

from collections.abc import Mapping

import numpy as np

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.systems.system import System
from koopman_gym.values import Array, finite_array


def given_parameters(system: System, given: object, count: int, label: str) -> Array:
    """(count, q), with NaN for the parameters that are left out."""
    if not isinstance(given, Mapping):
        raise InputError(f"{label} must be a dict such as {{'m': 0.2}}, got {brief(given)}.")
    values, names = np.full((count, len(system.vary)), np.nan), list(system.vary)
    for name, value in given.items():
        if name in names:
            values[:, names.index(name)] = _column(value, count, f"{label}.{name}")
        elif name in system.parameters:
            raise InputError(f"{label}.{name} is not drawn. Add it to `vary`, or to gym.make.")
        elif str(name).removeprefix("_") not in names:  # A vector environment's info has masks.
            raise InputError(f"{label}: {unknown('parameter', name, names)}")
    if given:
        system.domain.check(np.where(np.isnan(values), system.variation.nominal, values), label)
    return values


def _column(value: object, count: int, label: str) -> Array:
    column = finite_array(value, label)
    if column.shape not in ((), (1,), (count,)):
        each = f", or {count}" if count > 1 else ""
        raise InputError(f"{label} must be one number{each}; got shape {column.shape}.")
    return column
