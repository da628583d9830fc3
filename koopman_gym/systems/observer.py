"""What an identified model says of its sensors and errors, for `estimation` to filter with."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, brief
from koopman_gym.files.toml import table
from koopman_gym.systems import fields
from koopman_gym.systems.equations import Equations
from koopman_gym.values import Array, finite_array, positive_number

_ARRAYS = ("noise", "mean", "spread", "kicks", "hidden")
RIG_KEYS = ("loads", "disturbances")


@dataclass(frozen=True, eq=False)
class Observer:
    """It estimates the first r states, from sensors on the first n of those. The other states are
    measured disturbances, or remember those and the inputs.

    Attributes:
        noise: (n,), each sensor's standard deviation.
        mean, spread: (r,) and (r, r), the mean and a root of the covariance at the start.
        kicks: (q, r), a root of the covariance of the model's error in one step.
        hidden: (h, 2), ranges for the h states that follow the measured ones. The map is known only
            within them, so estimates stay there.
        loads: None, or one for each input, to which it adds: its name and its typical size.
        disturbances: The states that are read exactly, after the n sensors.
    """

    noise: Array
    mean: Array
    spread: Array
    kicks: Array
    hidden: Array = field(default_factory=lambda: np.zeros((0, 2)))
    loads: Mapping[str, float] = field(default_factory=dict)
    disturbances: tuple[str, ...] = ()

    @property
    def holds_target(self) -> bool:
        """Whether a controller's holding input has to follow loads or disturbances."""
        return bool(self.loads or self.disturbances)

    def readings(self, states: tuple[str, ...]) -> tuple[str, ...]:
        return (*states[: len(self.noise)], *self.disturbances)

    def plain(self) -> dict[str, Any]:
        later = {"loads": dict(self.loads), "disturbances": list(self.disturbances)}
        arrays = {key: getattr(self, key).tolist() for key in _ARRAYS}
        return arrays | {key: part for key, part in later.items() if part}


def read_observer(given: Any, equations: Equations) -> Observer | None:
    """From the form that `Observer.plain` gives."""
    if given is None:
        return None
    parts = _parts(given, RIG_KEYS)
    found = observer_of_states({key: parts[key] for key in _ARRAYS}, len(equations.states))
    loads = fields.named(parts.get("loads", {}), "observer.loads", "{'load_u': 0.1}")
    if loads and len(loads) != len(equations.inputs):
        raise InputError(
            f"observer.loads needs one load for each of ({', '.join(equations.inputs)}), got "
            f"{len(loads)}. Write the system from its model again."
        )
    disturbances = parts.get("disturbances", [])
    constant = np.array(equations.states)[equations.stay_put].tolist()
    allowed = [name for name in equations.states[len(found.mean) :] if name in constant]
    if not fields.is_sequence(disturbances) or any(name not in allowed for name in disturbances):
        raise InputError(
            "observer.disturbances must be a list of states that stay put and are not estimated, "
            f"got {brief(disturbances)}. Write the system from its model again."
        )
    sizes = {name: positive_number(size, f"observer.loads.{name}") for name, size in loads.items()}
    found = replace(found, loads=sizes, disturbances=tuple(dict.fromkeys(disturbances)))
    if not (equations.discrete or found.holds_target):
        raise InputError('An observer is for a map. Remove it, or set time = "discrete".')
    return found


def observer_of_states(given: Any, states: int) -> Observer:
    """One with no loads or disturbances, for a plant with so many states."""
    arrays = {key: finite_array(part, f"observer.{key}") for key, part in _parts(given).items()}
    hidden = arrays.pop("hidden")
    found = Observer(arrays["noise"], arrays["mean"], arrays["spread"], arrays["kicks"])
    found = replace(found, hidden=hidden) if hidden.size else found
    n, r, h = found.noise.size, found.mean.size, found.hidden.size // 2
    shapes = [getattr(found, key).shape for key in ("noise", "mean", "spread", "hidden")]
    is_shaped = shapes == [(n,), (r,), (r, r), (h, 2)] and found.kicks.shape[1:] == (r,)
    if not (is_shaped and 0 < n <= n + h <= r <= states and found.noise.min() >= 0):
        raise InputError(
            "observer needs noise (n,) of 0 or more, mean (r,), spread (r, r), kicks (q, r) and "
            f"hidden (h, 2), with n + h <= r <= {states}. Write the system from its model again."
        )
    return found


def _parts(given: Any, optional: tuple[str, ...] = ()) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"observer must be a dict, as `to_system` writes it; got {brief(given)}.")
    return table(dict(given), "observer", {key: f"{key} = [...]" for key in _ARRAYS}, optional)
