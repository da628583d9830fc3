"""A Kalman filter, for a map of which only some states are measured.

It works on square roots of covariances, so an exact sensor is no special case, and it takes the
map's slopes across its own uncertainty, so it needs no derivatives.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from koopman_gym.errors import InputError, brief
from koopman_gym.files.toml import table
from koopman_gym.values import Array, finite_array


class Belief(NamedTuple):
    """Means (rows, r), and roots (rows, r, r) whose rows' outer products sum to the covariance."""

    mean: Array
    root: Array


@dataclass(frozen=True, eq=False)
class Observer:
    """It estimates the first r states, from sensors on the first n of those.

    Attributes:
        noise: (n,), each sensor's standard deviation.
        mean, spread: (r,) and (r, r), the Belief before the first measurement.
        kicks: (q, r), a root of the covariance of the map's error in one step.
        hidden: (h, 2), ranges for the h states that follow the measured ones. The map is known only
            within them, so estimates stay there.
    """

    noise: Array
    mean: Array
    spread: Array
    kicks: Array
    hidden: Array = field(default_factory=lambda: np.zeros((0, 2)))

    def prior(self, rows: int) -> Belief:
        return Belief(np.tile(self.mean, (rows, 1)), np.tile(self.spread, (rows, 1, 1)))

    def corrected(self, belief: Belief, measured: Array) -> Belief:
        """Given measurements (rows, n), by Potter's update."""
        mean, root = belief
        for i, noise in enumerate(self.noise):
            seen = root[:, :, i : i + 1]
            variance = seen.mT @ seen + noise**2 + 1e-300
            gain = seen.mT @ root / variance
            mean = mean + gain[:, 0] * (measured[:, i] - mean[:, i])[:, None]
            root = root - seen * gain / (1 + noise / np.sqrt(variance))
        return Belief(self._within(mean), root)

    def advanced(self, belief: Belief, step: Callable[[Array], Array]) -> Belief:
        """A step later. `step` maps states (rows, points, r) to the next."""
        (rows, r), centre = belief.mean.shape, belief.mean[:, None]
        points = np.concatenate([centre, centre + belief.root, centre - belief.root], axis=1)
        moved = step(self._within(points))
        kicks = np.broadcast_to(self.kicks, (rows, *self.kicks.shape))
        changes = (moved[:, 1 : r + 1] - moved[:, r + 1 :]) / 2
        root = np.linalg.qr(np.concatenate([changes, kicks], axis=1), mode="r")
        return Belief(moved[:, 0], np.asarray(root))

    def estimate(self, past: Array, step: Callable[[Array, int], Array]) -> Array:
        """The states (rows, r) at the last of the measurements (rows, k, n).

        `step` also gets the number of the sample from which it steps.
        """
        belief = self.corrected(self.prior(len(past)), past[:, 0])
        for k in range(past.shape[1] - 1):
            belief = self.advanced(belief, lambda states, k=k: step(states, k))  # type: ignore[misc]
            belief = self.corrected(belief, past[:, k + 1])
        return belief.mean

    def plain(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name).tolist() for part in fields(self)}

    def _within(self, states: Array) -> Array:
        """The same array, clipped in place."""
        hidden = states[..., len(self.noise) : len(self.noise) + len(self.hidden)]
        np.clip(hidden, self.hidden[:, 0], self.hidden[:, 1], out=hidden)
        return states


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
