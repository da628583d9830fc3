"""A regular grid of states, and the basis of cubic B-splines on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse

from koopman_agents.arrays import Array
from koopman_gym import System

_LIMITER = 2.0  # A limited spline's curvature is at most this many times its neighbours'.


@dataclass(frozen=True, eq=False)
class Grid:
    """`count` nodes along each state, from `low` in steps of `spacing`.

    With `is_limited`, a limiter stops the splines' undershoot at a jump, and costs some accuracy.
    """

    low: Array
    spacing: Array
    count: int
    is_limited: bool = False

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
        return Grid(self.low, self.spacing / 2, 2 * self.count - 1, self.is_limited)

    def nearest_node(self, points: Array) -> Any:
        """Its index among the nodes, for each of the points (..., n)."""
        places = (np.clip(points, self.low, self.high) - self.low) / self.spacing
        # A finer grid's node lies midway between two; round-off must not choose between them.
        return np.ravel_multi_index(np.rint(places.round(6)).astype(int).T, self.shape)

    def among_starts(self, system: System) -> Any:
        """For each node, whether it is within a spacing of the start box."""
        low, high = system.start.T
        nodes = system.wrapped(self.nodes, (low + high) / 2)
        return ((nodes >= low - self.spacing) & (nodes <= high + self.spacing)).all(axis=1)

    def pulled_in(self, points: Array, target: Array) -> tuple[Array, Array]:
        """Points inside the grid, and factors on their values.

        Outside the grid, a value grows as the square of the distance from the target.
        """
        errors, margin = points - target, 1e-9 * self.spacing
        room = np.where(errors > 0, self.high - target + margin, self.low - target - margin)
        stretch = np.maximum((errors / room).max(axis=1), 1)
        return target + errors / stretch[:, None], stretch**2

    def coefficients(self, values: Array) -> Array:
        """The spline that follows these values at the nodes. It has one more on each side."""
        result = values.reshape(self.shape)
        for _ in self.shape:
            result = np.moveaxis(_along_first_axis(result, self.is_limited), 0, -1)
        return np.ascontiguousarray(result)

    def evaluate(self, coefficients: Array, points: Array) -> Array:
        """The spline at points (count, n) inside the grid."""
        places = ((points - self.low) / self.spacing + 1).T
        return np.asarray(
            scipy.ndimage.map_coordinates(coefficients, places, prefilter=False, mode="mirror")
        )

    def cubic_basis(self, points: Array) -> Any:
        """Every spline's value at each point inside the grid, as a sparse matrix."""
        return self._products(points, np.ones(len(points)), _cubic_pieces, self.count + 2)

    def linear_basis(self, points: Array, factors: Array) -> Any:
        """The same for linear splines, whose coefficients are the values; each row is scaled."""
        return self._products(points, factors, lambda t: np.column_stack([1 - t, t]), self.count)

    def _products(
        self, points: Array, factors: Array, pieces: Callable[[Array], Array], width: int
    ) -> Any:
        # A point meets a few of the `width` splines along each state: their values, the first
        # one's column in the matrix, and the others' columns counted from there.
        size, weights = len(points), factors[:, None]
        first: Any = np.zeros(size, np.int32)
        offsets: Any = np.zeros(1, np.int32)
        for place in ((points - self.low) / self.spacing).T:
            cell = np.clip(place.astype(np.int32), 0, self.count - 2)
            basis = pieces(place - cell)
            weights = np.einsum("ij,ik->ijk", weights, basis).reshape(size, -1)
            first = first * width + cell
            offsets = (offsets[:, None] * width + np.arange(basis.shape[1], dtype=np.int32)).ravel()
        starts = len(offsets) * np.arange(size + 1, dtype=np.int32)
        entries = (weights.ravel(), (first[:, None] + offsets).ravel(), starts)
        return scipy.sparse.csr_array(entries, shape=(size, width ** len(self.low)))


def _cubic_pieces(t: Array) -> Array:
    s = 1 - t
    pieces = [s * s * s, 4 - 3 * t * t * (1 + s), 4 - 3 * s * s * (1 + t), t * t * t]
    return np.column_stack(pieces) / 6


def _along_first_axis(values: Array, is_limited: bool) -> Array:
    """Coefficients that are exact for quadratics, with one more at each end.

    This quasi-interpolant damps node-to-node ripples. A true interpolant keeps them, and the
    minimum over inputs digs into them. With `is_limited`, a positive curvature counts only as far
    as its neighbours share it.
    """
    ends = [3 * rows[0] - 3 * rows[1] + rows[2] for rows in (values, values[::-1])]
    wider = np.concatenate([ends[0][None], values, ends[1][None]])
    curvatures = np.diff(wider, 2, axis=0)
    curvatures = np.concatenate(
        [curvatures[:1], curvatures[:1], curvatures, curvatures[-1:], curvatures[-1:]]
    )
    own = curvatures[1:-1]
    if is_limited:
        shared = np.minimum(curvatures[:-2], curvatures[2:])
        own = np.minimum(own, _LIMITER * np.maximum(shared, 0))
    return np.asarray(wider - own / 6)
