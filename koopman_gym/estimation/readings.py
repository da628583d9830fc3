"""A System's sensors as the filter takes them in."""

import math
from typing import Any

import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.estimation import kalman
from koopman_gym.estimation.kalman import Belief, SigmaPoints
from koopman_gym.expressions.codegen import ARRAY_FUNCTIONS, as_function
from koopman_gym.expressions.functions import FUNCTIONS
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_LEAST_NOISE = 1e-7  # Of a reading's size. Two exact sensors may disagree by a round-off.
_PROBES = 8


class Readings:
    """Beliefs here have the variables in `order`: first those that are read exactly.

    Such a reading then takes one row off a triangular root, and its variable needs no sigma points.
    """

    def __init__(self, system: System, points: SigmaPoints) -> None:
        sensors, sizes, self._points = system.sensors, _sizes(system), points
        self.order = np.argsort(~sensors.exactly_read, kind="stable")
        self.exact_count = len(sensors.exact_sensors)
        self._exact = [sensors.exact_sensors[i] for i in self.order[: self.exact_count].tolist()]
        self._others = [i for i in range(len(sensors.names)) if i not in self._exact]
        self._slopes = sensors.slopes[:, self.order]
        self._offsets = sensors.read(np.zeros(system.n), np.zeros(len(system.vary)))
        self._noise = np.maximum(sensors.noise, _LEAST_NOISE * sizes)
        self._periods = _periods(system, sizes)
        symbols = [sensors.arguments[i] for i in self.order]
        self._functions = {
            (i, is_traced): as_function([sensors.expressions[i]], symbols, functions)
            for i in self._others
            if np.isnan(self._slopes[i, 0])
            for is_traced, functions in ((True, traced.FUNCTIONS), (False, ARRAY_FUNCTIONS))
        }

    def corrected(self, belief: Belief, readings: Any, box: Array) -> tuple[Belief, Array, Array]:
        """From a belief with a triangular root, whose sigma points are to stay within `box`.

        Also the innovations, and their variances: both (p, rows).
        """
        innovations, variances = [], []
        for j, i in enumerate(self._exact):
            slope, (mean, root) = self._slopes.item(i, j), belief
            value = (readings[i] - self._offsets.item(i)) / slope
            innovation = _short_way(value - mean[:, j], self._periods.item(i) / abs(slope))
            mean = mean + root[:, 0] * (innovation / root[:, 0, j])[:, None]
            mean[:, j] = value
            belief = Belief(mean, root[:, 1:])
            innovations.append(innovation)
            variances.append(root[:, 0, j] * root[:, 0, j])
        for i in self._others:
            expected, seen, noise = self._expected(i, belief, box)
            innovation = _short_way(readings[i] - expected, self._periods.item(i))
            belief, variance = kalman.corrected(belief, seen, innovation, noise)
            innovations.append(innovation)
            variances.append(variance)
        return belief, np.array(innovations), np.array(variances)

    def _expected(self, i: int, belief: Belief, box: Array) -> tuple[Array, Array, Any]:
        """Reading i, its change along each row of the root, and the noise that is left."""
        slopes, noise = self._slopes[i], self._noise.item(i)
        if not np.isnan(slopes[0]):
            return belief.mean @ slopes + self._offsets.item(i), belief.root @ slopes, noise
        points = within(self._points.of(belief), box)
        if points.dtype == object:
            values = np.array([[self._functions[i, True](x) for x in row] for row in points])
        else:
            values = self._functions[i, False](list(np.moveaxis(points, -1, 0)))[0][..., None]
        if period := self._periods.item(i):
            values = values[:, :1] + _short_way(values - values[:, :1], period)
        expected, root = self._points.belief(values)
        seen, bends = np.split(root[:, :, 0], [belief.root.shape[1]], axis=1)
        return expected[:, 0], seen, kalman.sqrt(np.sum(bends * bends, axis=1) + noise**2)


def within(points: Array, box: Array) -> Array:
    """Points (..., r) clipped to `box` (r, 2), which is infinite where there is nothing to do."""
    clipped, columns = points.copy(), np.flatnonzero(np.isfinite(box).any(axis=1))
    clipped[..., columns] = kalman.clip(points[..., columns], *box[columns].T)
    return clipped


def _short_way(difference: Array, period: float) -> Array:
    return difference - period * kalman.floor(difference / period + 0.5) if period else difference


def _sizes(system: System) -> Array:
    """(p,): how far each reading moves as the states and the draws do."""
    rng, sensors = np.random.default_rng(0), system.sensors
    states = system.target + system.scales.states * rng.uniform(-1, 1, (_PROBES, system.n))
    drawn = system.variation.sample(rng, _PROBES)
    changes = sensors.read(states, drawn) - sensors.read(system.target)
    return np.asarray(np.nan_to_num(np.abs(changes), posinf=0.0).max(axis=0))


def _periods(system: System, sizes: Array) -> Array:
    """(p,): by how much each reading jumps where an angle wraps; 0 if it never does."""
    sensors, starts = system.sensors, system.sample_starts(np.random.default_rng(0), _PROBES)
    wrapping = (FUNCTIONS["wrap"], FUNCTIONS["atan2"])
    periods = np.array([math.tau * isinstance(y, wrapping) for y in sensors.expressions])
    round_off = _LEAST_NOISE * sizes
    for turn in math.tau * np.eye(system.n)[system.angle]:
        jumps = np.abs(sensors.read(starts + turn) - sensors.read(starts))
        is_steady = (np.ptp(jumps, axis=0) < round_off) & (jumps[0] > round_off)
        periods = np.where(is_steady & (periods == 0), jumps[0], periods)
    return periods
