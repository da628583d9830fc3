"""The plant: equations, and how they are driven. An input is held for dt, within its limits, and
after each step each state gets an independent Gaussian kick."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.systems import angles, fields
from koopman_gym.systems.equations import Equations, joined
from koopman_gym.values import Array, Mask, positive_number


@dataclass(frozen=True, eq=False)
class Plant:
    """`limits` (m, 2); `angle` and `noise` (n,)."""

    equations: Equations
    dt: float
    limits: Array
    angle: Mask
    noise: Array

    @classmethod
    def of(cls, equations: Equations, values: Mapping[str, Any]) -> "Plant":
        """From the fields' values."""
        return cls(
            equations,
            dt=values["dt"],
            limits=np.array([*values["limits"].values()]).reshape(-1, 2),
            angle=np.array([name in values["angle"] for name in equations.states]),
            noise=np.array([values["noise"].get(name, 0.0) for name in equations.states]),
        )

    @property
    def n(self) -> int:
        return len(self.angle)

    @property
    def m(self) -> int:
        return len(self.limits)

    @property
    def step_duration(self) -> float:
        """What a cost rate is multiplied by."""
        return 1.0 if self.equations.discrete else self.dt

    @property
    def kicks(self) -> Array:
        """(n,): their standard deviations."""
        return self.noise * math.sqrt(self.step_duration)

    def f(self, x: Array, u: Array) -> Array:
        return self.equations.evaluate(joined(x, u))

    def motion(self, points: Array) -> Array:
        """At rows (x, u): a flow's derivative, or a map's change. It is zero at an equilibrium."""
        f = self.equations.evaluate(points)
        return self.difference(f, points[..., : self.n]) if self.equations.discrete else f

    def wrapped(self, x: Array, centre: Array) -> Array:
        """States (..., n) with each angle within pi of the centre's."""
        return angles.wrapped(x, centre, self.angle) if self.angle.any() else x

    def difference(self, x: Array, other: Array) -> Array:
        """x - other, the short way round for angles."""
        return self.wrapped(x - other, np.zeros(self.n))


def read_dt(given: Any, equations: Equations) -> float:
    if given is not None:
        return positive_number(given, "dt")
    if not equations.discrete:
        raise InputError("dt is missing. Give the time for which an input is held: dt = 0.05.")
    return 1.0


def read_limits(given: Mapping[str, Any], equations: Equations) -> dict[str, Array]:
    constants = equations.names.constants
    return {
        name: fields.interval(entry, constants, f"inputs.{name}.limits", wide=True)
        for name, entry in given.items()
    }


def read_noise(given: Mapping[str, Any], equations: Equations) -> dict[str, float]:
    """For the states that have any."""
    constants = equations.names.constants
    sizes = {
        name: fields.deviation(given.get(name, 0), constants, f"states.{name}.noise")
        for name in equations.states
    }
    return {name: size for name, size in sizes.items() if size}
