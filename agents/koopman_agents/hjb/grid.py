"""A regular grid of states, and the dictionary of cubic B-splines on it."""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse

from koopman_gym.systems.values import Array


@dataclass(frozen=True, eq=False)
class Grid:
    """`count` nodes along each state, from `low` in steps of `spacing`."""

    low: Array
    spacing: Array
    count: int

    @classmethod
    def covering(cls, box: Array, count: int, target: Array) -> "Grid":
        """A grid over nearly `box` (n, 2), shifted so that the target is a node."""
        spacing = np.diff(box)[:, 0] / (count - 1)
        return cls(target - spacing * np.round((target - box[:, 0]) / spacing), spacing, count)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count,) * len(self.low)

    @property
    def high(self) -> Array:
        return self.low + (self.count - 1) * self.spacing

    @cached_property
    def nodes(self) -> Array:
        return self.low + self.spacing * np.indices(self.shape).reshape(len(self.low), -1).T

    def finer(self) -> "Grid":
        return Grid(self.low, self.spacing / 2, 2 * self.count - 1)

    def coefficients(self, values: Array) -> Array:
        """The spline that follows these values at the nodes. It has one more on each side."""
        result = values.reshape(self.shape)
        for _ in self.shape:
            result = np.tensordot(result, _quasi_interpolator(self.count), axes=(0, 1))
        return result

    def evaluate(self, coefficients: Array, points: Array) -> Array:
        """The spline at points (count, n) inside the grid."""
        places = ((points - self.low) / self.spacing + 1).T
        return np.asarray(
            scipy.ndimage.map_coordinates(coefficients, places, prefilter=False, mode="mirror")
        )

    def dictionary(self, points: Array) -> Any:
        """Every spline's value at each point inside the grid, as a sparse matrix."""
        size, width = len(points), self.count + 2
        first: Any
        offsets: Any
        weights, first, offsets = (
            np.ones((size, 1)),
            np.zeros(size, np.int32),
            np.zeros(1, np.int32),
        )
        for place in ((points - self.low) / self.spacing).T:
            cell = np.clip(place.astype(np.int32), 0, self.count - 2)
            t = place - cell
            s = 1 - t
            basis = (
                np.column_stack(
                    [s * s * s, 4 - 3 * t * t * (1 + s), 4 - 3 * s * s * (1 + t), t * t * t]
                )
                / 6
            )
            weights = np.einsum("ij,ik->ijk", weights, basis).reshape(size, -1)
            first = first * width + cell
            offsets = (offsets[:, None] * width + np.arange(4)).ravel().astype(np.int32)
        starts = len(offsets) * np.arange(size + 1, dtype=np.int32)
        entries = (weights.ravel(), (first[:, None] + offsets).ravel(), starts)
        return scipy.sparse.csr_array(entries, shape=(size, width ** len(self.low)))


@functools.cache
def _quasi_interpolator(count: int) -> Array:
    """From values to coefficients: exact for quadratics, and damping node-to-node ripples.

    True interpolation keeps those ripples, and the minimum over inputs then digs into them.
    """
    padded = np.pad(np.eye(count), ((2, 2), (0, 0)))
    for rows in (padded, padded[::-1]):
        for i in (1, 0):
            rows[i] = 3 * rows[i + 1] - 3 * rows[i + 2] + rows[i + 3]
    return np.asarray((8 * padded[1:-1] - padded[:-2] - padded[2:]) / 6)
