"""The expectation over the kick in Bellman's equation.

Kicks are independent, so the mean of a function after one is a Gaussian blur along each state.
"""

import math

import numpy as np
import scipy.special

from koopman_agents.arrays import Array
from koopman_agents.hjb.grids.grid import Grid
from koopman_gym import System

_DEVIATIONS = 6  # How far a blur reaches
_WIDE = 1.0  # In spacings. From this deviation on, samples of a Gaussian have all its low moments.


class Expectation:
    def __init__(self, system: System, grid: Grid, hold: int) -> None:
        self._shape = grid.shape
        widths = enumerate(system.kicks * math.sqrt(hold) / grid.spacing)
        self._blurs = {axis: _blur(grid.count, width) for axis, width in widths if width}

    def __call__(self, values: Array) -> Array:
        """At each node, the mean of these values after a kick from there."""
        result = values.reshape(self._shape)
        for axis, blur in self._blurs.items():
            result = np.moveaxis(np.tensordot(blur, result, axes=(1, axis)), 0, axis)
        return result.ravel()


def expected_crash_costs(system: System, states: Array, hold: int = 1) -> Array:
    """What the risk of a kick across a stated bound costs, from each of the states (k, n)."""
    risk, kicks = np.zeros(len(states)), system.kicks * math.sqrt(hold)
    for i, side in np.argwhere(system.bounds_stated & (kicks > 0)[:, None]):
        risk += scipy.special.ndtr(-np.abs(system.bounds[i, side] - states[:, i]) / kicks[i])
    return risk * system.crash_cost


def _blur(count: int, width: float) -> Array:
    """The matrix for a kick of `width` spacings. Past each end, values keep the end's slope."""
    width = min(width, count)  # A wider kick leaves the grid, wherever it starts.
    reach = math.ceil(_DEVIATIONS * width) + 2
    offsets = np.arange(-reach, reach + 1)
    if width < _WIDE:  # The Gaussian of a lattice, which has the right variance however narrow
        weights = scipy.special.ive(offsets, width**2)
    else:
        weights = np.exp(-0.5 * (offsets / width) ** 2)
    nodes, beyond = np.eye(count), np.arange(1, reach + 1)[:, None]
    below, above = (ends[0] + beyond * (ends[0] - ends[1]) for ends in (nodes, nodes[::-1]))
    extended = np.vstack([below[::-1], nodes, above])
    windows = np.lib.stride_tricks.sliding_window_view(extended, len(offsets), axis=0)
    return np.asarray(windows @ (weights / weights.sum()))
