"""A regular grid of states, and the dictionary of cubic B-splines on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse

from koopman_agents.arrays import Array

_SHARE = 2.0  # A cautious spline bends at most this many times as much as its neighbours.


@dataclass(frozen=True, eq=False)
class Grid:
    """`count` nodes along each state, from `low` in steps of `spacing`.

    `cautious` splines never dip at the foot of a cliff, at a cost in accuracy elsewhere.
    """

    low: Array
    spacing: Array
    count: int
    cautious: bool = False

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
        return Grid(self.low, self.spacing / 2, 2 * self.count - 1, self.cautious)

    def coefficients(self, values: Array) -> Array:
        """The spline that follows these values at the nodes. It has one more on each side."""
        result = values.reshape(self.shape)
        for _ in self.shape:
            result = np.moveaxis(_along_first_axis(result, self.cautious), 0, -1)
        return np.ascontiguousarray(result)

    def evaluate(self, coefficients: Array, points: Array) -> Array:
        """The spline at points (count, n) inside the grid."""
        places = ((points - self.low) / self.spacing + 1).T
        return np.asarray(
            scipy.ndimage.map_coordinates(coefficients, places, prefilter=False, mode="mirror")
        )

    def dictionary(self, points: Array) -> Any:
        """Every spline's value at each point inside the grid, as a sparse matrix."""
        size, width = len(points), self.count + 2
        # A point meets 4 splines along each state: their values, the first one's column in the
        # matrix, and the others' columns counted from there.
        weights = np.ones((size, 1))
        first: Any = np.zeros(size, np.int32)
        offsets: Any = np.zeros(1, np.int32)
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


def _along_first_axis(values: Array, cautious: bool) -> Array:
    """Coefficients that are exact for quadratics, with one more at each end.

    This quasi-interpolant damps node-to-node ripples. A true interpolant keeps them, and the
    minimum over inputs digs into them. With `cautious`, a convex bend counts only as far as its
    neighbours share it.
    """
    ends = [3 * rows[0] - 3 * rows[1] + rows[2] for rows in (values, values[::-1])]
    wider = np.concatenate([ends[0][None], values, ends[1][None]])
    bends = np.diff(wider, 2, axis=0)
    bends = np.concatenate([bends[:1], bends[:1], bends, bends[-1:], bends[-1:]])
    shared = _SHARE * np.maximum(np.minimum(bends[:-2], bends[2:]), 0) if cautious else np.inf
    return np.asarray(wider - np.minimum(bends[1:-1], shared) / 6)
