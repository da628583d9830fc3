"""What an identified map says of its sensors and errors, for `estimation` to filter with."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, brief
from koopman_gym.files.toml import table
from koopman_gym.values import Array, finite_array


@dataclass(frozen=True, eq=False)
class Observer:
    """It estimates the first r states, from sensors on the first n of those.

    Attributes:
        noise: (n,), each sensor's standard deviation.
        mean, spread: (r,) and (r, r), the mean and a root of the covariance at the start.
        kicks: (q, r), a root of the covariance of the map's error in one step.
        hidden: (h, 2), ranges for the h states that follow the measured ones. The map is known only
            within them, so estimates stay there.
    """

    noise: Array
    mean: Array
    spread: Array
    kicks: Array
    hidden: Array = field(default_factory=lambda: np.zeros((0, 2)))

    def plain(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name).tolist() for part in fields(self)}


def read_observer(given: Any, states: int, discrete: bool) -> Observer | None:
    """From the form that `Observer.plain` gives, for a plant with so many states."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError(f"observer must be a dict, as `to_system` writes it; got {brief(given)}.")
    if not discrete:
        raise InputError('An observer is for a map. Remove it, or set time = "discrete".')
    examples = {part.name: f"{part.name} = [...]" for part in fields(Observer)}
    parts = table(dict(given), "observer", examples)
    arrays = {key: finite_array(part, f"observer.{key}") for key, part in parts.items()}
    found = Observer(**{key: a for key, a in arrays.items() if a.size or key != "hidden"})
    n, r, h = found.noise.size, found.mean.size, found.hidden.size // 2
    shapes = [getattr(found, key).shape for key in ("noise", "mean", "spread", "hidden")]
    is_shaped = shapes == [(n,), (r,), (r, r), (h, 2)] and found.kicks.shape[1:] == (r,)
    if not (is_shaped and 0 < n <= n + h <= r <= states and found.noise.min() >= 0):
        raise InputError(
            "observer needs noise (n,) of 0 or more, mean (r,), spread (r, r), kicks (q, r) and "
            f"hidden (h, 2), with n + h <= r <= {states}. Write the system from its model again."
        )
    return found
