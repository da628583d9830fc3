"""The steps of a square-root unscented Kalman filter, on floats or on traced numbers.

It keeps square roots of covariances, so an exact sensor is no special case. It takes a function's
slopes across its own uncertainty, so it needs no derivatives: this is the central-difference form
of Norgaard, Poulsen and Ravn (2000). Every array has a first axis for independent filters.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.values import Array

_TINY = 1e-300  # Keeps a gain at 0 where nothing is uncertain


class Belief(NamedTuple):
    """Means (rows, r), and roots (rows, k, r) whose rows' outer products sum to the covariance."""

    mean: Array
    root: Array

    @property
    def deviations(self) -> Array:
        return np.asarray(np.linalg.norm(self.root, axis=-2))


@dataclass(frozen=True)
class SigmaPoints:
    """They lie `spread` deviations from the mean. Very near it, the filter is an extended one.

    With `curvature`, second differences shift the mean and widen the covariance.
    """

    spread: float
    curvature: bool

    def of(self, belief: Belief) -> Array:
        """(rows, 1 + 2 k, r): the mean, and then the points on either side of it."""
        centre, offsets = belief.mean[:, None], self.spread * belief.root
        return np.concatenate([centre, centre + offsets, centre - offsets], axis=1)

    def belief(self, values: Array) -> Belief:
        """Of a function, from its values at the points. Its root's first k rows are the slopes."""
        centre, (ahead, behind) = values[:, :1], np.split(values[:, 1:], 2, axis=1)
        slopes = _difference(ahead, behind) * (0.5 / self.spread)
        if not self.curvature:
            return Belief(centre[:, 0], slopes)
        bends = (_difference(ahead, centre) + _difference(behind, centre)) * (0.5 / self.spread**2)
        root = np.concatenate([slopes, math.sqrt(self.spread**2 - 1) * bends], axis=1)
        return Belief(centre[:, 0] + bends.sum(axis=1), root)


UNSCENTED = SigmaPoints(math.sqrt(3), curvature=True)  # This spread fits a Gaussian's kurtosis.


def advanced(moved: Belief, kicks: Array) -> Belief:
    """With independent `kicks` (q, r) added, and an upper triangular root."""
    kicks = np.broadcast_to(kicks, (len(moved.mean), *kicks.shape[-2:]))
    rows = np.concatenate([moved.root, kicks], axis=1)
    if rows.dtype != object:
        return Belief(moved.mean, np.asarray(np.linalg.qr(rows, mode="r")))
    return Belief(moved.mean, _gram_schmidt(rows))


def corrected(belief: Belief, seen: Array, innovation: Array, noise: Any) -> tuple[Belief, Array]:
    """Given one reading, by Potter's update; and the variance that its `innovation` should have.

    `seen` (rows, k) is how much the reading changes along each row of the root.
    """
    variance = np.sum(seen * seen, axis=1) + noise * noise + _TINY
    gain = np.sum(seen[:, :, None] * belief.root, axis=1) / variance[:, None]
    shrink = seen / (1 + noise / sqrt(variance))[:, None]
    root = belief.root - shrink[:, :, None] * gain[:, None]
    return Belief(belief.mean + gain * innovation[:, None], root), variance


def elementwise(function: Callable[..., Any], on_floats: Callable[..., Any]) -> Callable[..., Any]:
    """`on_floats`, or for arrays of traced numbers `function` on each entry."""

    def applied(*arrays: Any) -> Any:
        if any(np.asarray(array).dtype == object for array in arrays):
            return np.frompyfunc(function, len(arrays), 1)(*arrays)
        return on_floats(*arrays)

    return applied


sqrt = elementwise(traced.sqrt, np.sqrt)
floor = elementwise(traced.floor, np.floor)
clip = elementwise(traced.clip, np.clip)
# A zero that is known while tracing keeps a sparse plant's filter short.
_difference = elementwise(lambda a, b: 0.0 if traced.is_same(a, b) else a - b, np.subtract)


def either(condition: Any, then: Array, otherwise: Array) -> Array:
    """One array or the other, by a condition that may be traced."""
    if not isinstance(condition, traced.Traced):
        return np.array(then if condition else otherwise, dtype=then.dtype)

    def chosen(one: Any, other: Any) -> Any:
        return other if traced.is_same(one, other) else traced.where(condition, one, other)

    return np.asarray(np.frompyfunc(chosen, 2, 1)(then, otherwise))


def _gram_schmidt(rows: Array) -> Array:
    """R of the QR decomposition, in straight-line arithmetic."""
    rest, size = rows.copy(), rows.shape[2]
    root = np.full((len(rows), size, size), 0.0, dtype=object)
    for j in range(size):
        column, later = rest[:, :, j : j + 1], rest[:, :, j + 1 :]
        length = sqrt(np.sum(column * column, axis=1) + _TINY)
        direction = column * (1 / length)[:, None]
        overlaps = np.sum(direction * later, axis=1)
        root[:, j, j:] = np.concatenate([length, overlaps], axis=1)
        later -= direction * overlaps[:, None]
    return root
