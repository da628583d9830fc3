"""What the filter knows of a System: its first belief, its step and its readings.

The variables are the states and then the drawn parameters, as in the `informed_system`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from koopman_gym.estimation import kalman
from koopman_gym.estimation.kalman import Belief, SigmaPoints
from koopman_gym.estimation.readings import Readings, within
from koopman_gym.simulation.root_edges import RootEdges
from koopman_gym.systems import angles
from koopman_gym.systems.informed import informed_system
from koopman_gym.systems.system import System
from koopman_gym.values import Array

# From points (rows, k, r) to those a step later, and the size (rows, r) of that step's error
Step = Callable[[Array], tuple[Array, Any]]

_STEP_ERROR = 1e-6  # In scales: how far the environment's own step may be off
# In a step, a parameter is taken to drift by this share of its first deviation. An error from the
# early steps, when the plant was far from linear across the belief, would otherwise never go.
_DRIFT = 1e-3


class FilterModel:
    """Its beliefs have the variables in `order`, as `Readings` needs; `natural` undoes that.

    Attributes:
        mean, deviation: (r,), before the first reading, in the natural order.
        wide_deviation: The same for a filter that has lost its way and starts again.
    """

    def __init__(self, system: System, points: SigmaPoints, adapt: bool) -> None:
        self.system, self.informed, self._points = system, informed_system(system), points
        self._readings = Readings(system, points)
        self.order, self.exact_count = self._readings.order, self._readings.exact_count
        self.natural = np.argsort(self.order)

        variation, scales = system.variation, self.informed.scales.states
        # A design knows the nominal values and how far off they may be, but not which way.
        off_centre = variation.box.mean(axis=1) - variation.nominal
        unknown = np.hypot(off_centre, np.diff(variation.box)[:, 0] / math.sqrt(12))
        self.mean = np.append(system.starts.middle, variation.nominal)
        self.deviation = np.hypot(np.append(system.starts.spread, unknown), _STEP_ERROR * scales)
        self.wide_deviation = np.maximum(
            self.deviation, np.pad(scales[: system.n], (0, len(unknown)))
        )

        kicks = np.hypot(np.append(system.kicks, _DRIFT * unknown), _STEP_ERROR * scales)
        self._kicks, self._box = kicks[self.order], _box(system)[self.order]
        self._angles = np.flatnonzero(self.informed.angle[self.order])
        self._held = np.flatnonzero((self.order >= system.n) & (not adapt))

    def independent(self, mean: Array, deviation: Array) -> Belief:
        """From both (rows, r), in the natural order."""
        return Belief(mean[:, self.order], deviation[:, None, self.order] * np.eye(len(self.order)))

    def advanced(self, belief: Belief, step: Step) -> Belief:
        """`step` works in the natural order."""
        points = within(self._points.of(belief), self._box)
        moved, error = step(points[..., self.natural])
        kicks = kalman.sqrt(self._kicks**2 + (error * error)[:, self.order])
        diagonal = kicks[:, None] * np.eye(len(self.order))
        mean, root = kalman.advanced(self._points.belief(moved[..., self.order]), diagonal)
        # A parameter that is held is as unknown at each step as at the first: it acts as noise.
        root[:, :, self._held] = np.diag(self.deviation[self.order])[:, self._held]
        return Belief(mean, root)

    def corrected(self, belief: Belief, readings: Any) -> tuple[Belief, Array, Array]:
        """As `Readings.corrected`, with a mean that is a state of the plant."""
        (mean, root), *surprise = self._readings.corrected(belief, readings, self._box)
        mean = within(mean, self._box)
        mean[:, self._held] = self.mean[self.order][self._held]
        centres = self.informed.target[self.order][self._angles]
        mean[:, self._angles] = angles.near(mean[:, self._angles], centres, kalman.floor)
        return Belief(mean, root), surprise[0], surprise[1]


def _box(system: System) -> Array:
    """(r, 2): where the equations may be evaluated. Most of it is infinite."""
    informed, variation = informed_system(system), system.variation
    edges = informed.derived(RootEdges).box[: system.n]
    stated = np.where(system.bounds_stated, system.bounds, [-np.inf, np.inf])
    states = np.clip(stated, *np.hsplit(edges, 2))
    ends = np.column_stack([variation.box, variation.nominal])
    low, high = ends.min(axis=1), ends.max(axis=1)
    # There is room beyond the range, but a parameter that has one sign keeps it.
    below, above = low - (high - low) / 2, high + (high - low) / 2
    below = np.where(low >= 0, np.maximum(below, low / 2), below)
    above = np.where(high <= 0, np.minimum(above, high / 2), above)
    return np.vstack([states, np.column_stack([below, above])])
