"""Where episodes start: each state by itself, uniformly in a range or from a Gaussian."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.files.toml import table
from koopman_gym.systems import fields
from koopman_gym.systems.equations import Equations
from koopman_gym.values import Array, finite_array

GAUSSIAN_KEYS = {"mean": "mean = 0", "deviation": "deviation = 2"}

_USUAL_DEVIATIONS = 3.0
_RADIUS_BITS = 29  # Of a uniform's 53. The Gaussian then reaches 6.4 deviations.


@dataclass(frozen=True, eq=False)
class Starts:
    """Uniform in `box` (n, 2), but Gaussian about `middle` where `deviation` is positive.

    A Gaussian start is clipped to `bounds`, and its row of `box` holds three deviations.
    """

    box: Array
    middle: Array
    deviation: Array
    bounds: Array

    @classmethod
    def of(cls, values: Mapping[str, Any], bounds: Array) -> "Starts":
        """From the fields' values, and the stated bounds (n, 2)."""
        box, deviation = np.empty(bounds.shape), np.zeros(len(bounds))
        for i, start in enumerate(values["start"].values()):
            is_gaussian = isinstance(start, Mapping)
            box[i] = start["mean"] if is_gaussian else start
            deviation[i] = start["deviation"] if is_gaussian else 0.0
        middle = box.mean(axis=1)
        usual = np.clip(
            box + np.outer(_USUAL_DEVIATIONS * deviation, [-1, 1]), *np.hsplit(bounds, 2)
        )
        # A start outside the bounds stays there, to be refused by name.
        box = np.column_stack([np.fmin(box, usual)[:, 0], np.fmax(box, usual)[:, 1]])
        return cls(box, middle, deviation, bounds)

    @property
    def spread(self) -> Array:
        """(n,): each start's standard deviation."""
        of_uniform = np.diff(self.box)[:, 0] / math.sqrt(12)
        return np.where(self.deviation > 0, self.deviation, of_uniform)

    def at(self, uniforms: Any, functions: Any = np) -> Any:
        """The starts (..., n) for numbers in [0, 1). If those are traced, pass that module.

        Each state takes one number, so a Gaussian start leaves a seed's other starts as they are.
        """
        uniforms, (low, high) = np.asarray(uniforms), self.box.T
        starts = uniforms * (high - low) + low
        for i in np.flatnonzero(self.deviation).tolist():
            normal = _normal(uniforms[..., i][()], functions)
            drawn = self.middle.item(i) + self.deviation.item(i) * normal
            starts[..., i] = functions.clip(drawn, *self.bounds[i].tolist())
        return starts


def _normal(uniform: Any, functions: Any) -> Any:
    """Box and Muller's method, with the leading bits for the radius and the rest for the angle."""
    shifted = uniform * 2.0**_RADIUS_BITS
    leading = functions.floor(shifted)
    radius = functions.sqrt(-2.0 * functions.log((leading + 0.5) * 2.0**-_RADIUS_BITS))
    return radius * functions.cos(math.tau * (shifted - leading))


def read_starts(given: Mapping[str, Any], equations: Equations) -> dict[str, Any]:
    """For each state a range, or a dict with a `mean` and a `deviation`."""
    starts: dict[str, Any] = {}
    constants = equations.names.constants
    for name in equations.states:
        place = f"states.{name}.start"
        if name not in given:
            raise InputError(f"{place} is missing. Give a range such as [-1, 1].")
        if isinstance(given[name], Mapping):
            parts = table(dict(given[name]), place, GAUSSIAN_KEYS)
            starts[name] = {
                "mean": fields.constant(parts["mean"], constants, f"{place}.mean"),
                "deviation": fields.deviation(parts["deviation"], constants, f"{place}.deviation"),
            }
        else:
            starts[name] = fields.interval(given[name], constants, place, wide=False)
    return starts


def rows_of_starts(x0: object, states: tuple[str, ...], label: str) -> Array:
    """One start or several, as an array (count, n)."""
    starts, n = finite_array(x0, label), len(states)
    shape = starts.shape
    if starts.ndim < 2:
        starts = starts.reshape((-1, 1) if n == 1 else (1, -1))
    if starts.ndim != 2 or starts.shape[1] != n or len(starts) == 0:
        raise InputError(
            f"{label} must have shape ({n},) or (starts, {n}), one number for each of "
            f"({', '.join(states)}); got shape {shape}."
        )
    return starts


def check_inside(starts: Array, bounds: Array, states: tuple[str, ...], label: str) -> None:
    outside = (starts < bounds[:, 0]) | (starts > bounds[:, 1])
    if outside.any():
        row, i = np.argwhere(outside)[0]
        raise InputError(
            f"{label} has {states[i]} = {starts[row, i]:g}, outside the bounds "
            f"[{bounds[i, 0]:g}, {bounds[i, 1]:g}]. Stay inside or widen `bounds`."
        )
