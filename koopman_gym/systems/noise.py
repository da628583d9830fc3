"""Noise: after each step, each state gets an independent Gaussian kick."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.expressions.functions import Expr
from koopman_gym.systems import fields
from koopman_gym.values import Array

_MOST = 1e50  # The default bounds lie a million kicks away, and their squares must stay finite.


def read_noise(value: Any, states: tuple[str, ...], constants: Mapping[str, Expr]) -> Array:
    """(n,), from one number, a list or a dict by state."""
    given = fields.by_name(value, states, "noise", depth=0)
    noise = np.zeros(len(states))
    for i, name in enumerate(states):
        place = f"states.{name}.noise"
        noise[i] = fields.constant(given.get(name, 0), constants, place)
        if not 0 <= noise[i] <= _MOST:
            raise InputError(
                f"{place} is a standard deviation, so it must be from 0 to {_MOST:g}; got "
                f"{noise[i]:g}."
            )
    return noise
