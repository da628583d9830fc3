"""What sensors and draws hide from an agent: `info` tells it, and `reset` can set the draws."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from koopman_gym.systems.drawn import given_parameters
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask


def true_info(system: System, state: Sequence[float], drawn: Sequence[float]) -> dict[str, Any]:
    return {"state": np.array(state), "parameters": dict(zip(system.vary, drawn, strict=True))}


def drawn_infos(system: System, drawn: Array, rows: Mask | bool) -> dict[str, Any]:
    """All but the state, as Gymnasium batches `true_info`: beside each key is the mask of the
    `rows` that have it. The arrays are read-only, so that steps can share them until a restart."""
    values, mask = drawn.T.copy(), np.full(len(drawn), rows)
    values.flags.writeable = mask.flags.writeable = False
    parameters: dict[str, Any] = {}
    for name, column in zip(system.vary, values, strict=True):
        parameters[name], parameters[f"_{name}"] = column, mask
    return {"_state": mask, "parameters": parameters, "_parameters": mask}


def fixed_parameters(system: System, options: Mapping[str, Any], count: int) -> Array | None:
    """From `reset`'s options: (count, q), with NaN for those still to be drawn; None if all are."""
    given, label = options.get("parameters"), "The reset option parameters"
    if given is None:
        return None
    if system.vary:
        return given_parameters(system, given, count, label)
    if not isinstance(given, Mapping) or given:  # A wrapper may have this option for its own.
        warnings.warn(
            f"{label} is ignored, as {system.name} draws none. Name them in `vary`, or give them "
            "to gym.make.",
            stacklevel=3,
        )
    return None
