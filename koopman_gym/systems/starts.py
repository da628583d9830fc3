"""Where episodes start."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.systems import fields
from koopman_gym.systems.equations import Equations
from koopman_gym.values import Array


@dataclass(frozen=True, eq=False)
class Starts:
    """Uniform in `box` (n, 2)."""

    box: Array

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Starts":
        """From the fields' values."""
        return cls(np.array([*values["start"].values()]))

    @property
    def middle(self) -> Array:
        return np.asarray(self.box.mean(axis=1))

    def at(self, uniforms: Any) -> Any:
        """The starts (..., n) for random numbers in [0, 1), which may be traced."""
        low, high = self.box.T
        return np.asarray(uniforms) * (high - low) + low


def read_starts(given: Mapping[str, Any], equations: Equations) -> dict[str, Array]:
    ranges = {}
    for name in equations.states:
        place = f"states.{name}.start"
        if name not in given:
            raise InputError(f"{place} is missing. Give a range such as [-1, 1].")
        ranges[name] = fields.interval(given[name], equations.names.constants, place, wide=False)
    return ranges
