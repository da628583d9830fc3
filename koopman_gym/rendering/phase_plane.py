"""The backdrop of a phase plane: the target and the slow manifold."""

import numpy as np
from matplotlib.axes import Axes

from koopman_gym.koopman.closure import find_closure
from koopman_gym.koopman.spectrum import slow_manifold
from koopman_gym.systems.system import System
from koopman_gym.values import Array

MANIFOLD_COLOUR = "#2a9d5c"


def broken_at_wraps(system: System, states: Array, *others: Array) -> Array:
    """The states (k, n), and `others` (k,) beside them, with a row of NaN where an angle jumps."""
    angles = states[:, system.angle[: states.shape[1]]]  # A study keeps only the first states.
    jumps = (np.abs(np.diff(angles, axis=0)) > np.pi).any(axis=1)
    return np.insert(np.column_stack([states, *others]), np.flatnonzero(jumps) + 1, np.nan, axis=0)


def draw_backdrop(axes: Axes, system: System, shown: tuple[int, int] = (0, 1)) -> None:
    """Fill the axes' present view of two states."""
    axes.set(xlabel=system.states[shown[0]], ylabel=system.states[shown[1]])
    axes.plot(*system.target[list(shown)], "+", color="0.3", markersize=12, label="target")
    model = system.derived(find_closure).model if system.n == 2 else None
    curve = None if model is None else slow_manifold(model)
    if curve is None:
        return
    x, y = np.meshgrid(np.linspace(*axes.get_xlim(), 200), np.linspace(*axes.get_ylim(), 200))
    values = np.ma.masked_invalid(curve(np.stack([x, y], axis=-1)))
    if values.min() < 0 < values.max():
        axes.contour(x, y, values, [0], colors=MANIFOLD_COLOUR, linestyles=":", linewidths=1.5)
        axes.plot([], [], ":", color=MANIFOLD_COLOUR, label="slow manifold")
