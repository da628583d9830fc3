"""A weighted sum of Gaussian beliefs, in NumPy, on the environment's own step.

One Gaussian cannot stand for a start that is wide and unread, where the plant is far from linear
across it: a pendulum at any angle, say. Such a range is cut into cells with a filter each, and the
readings weed them out. A plant too large or stiff for `compiled` comes here too, with one cell.
"""

import itertools
from typing import NamedTuple

import numpy as np

from koopman_gym.estimation import kalman
from koopman_gym.estimation.kalman import Belief
from koopman_gym.estimation.model import FilterModel
from koopman_gym.simulation.compiled import CompiledStepper
from koopman_gym.systems.informed import informed_system
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_MOST_CELLS, _MOST_A_STATE = 64, 16
_CURVED = 0.25  # Of a function's spread over the starts: how far from a line it may be
_PROBES = 64
_UNLIKELY = 25.0  # In log weights, below the best
_TAILS = 4.0  # Degrees of freedom. Under Student's tails, no one reading rules a cell out.


def wide_states(system: System) -> list[int]:
    """The states whose starts need cutting up, the most curved first."""
    sensors, informed, n = system.sensors, informed_system(system), system.n
    rng = np.random.default_rng(0)
    starts = informed.starts.at(rng.random((_PROBES, informed.n)))
    inputs = system.holding_input + system.scales.inputs * rng.uniform(-1, 1, (_PROBES, system.m))

    def values(x: Array) -> Array:
        return np.hstack([informed.f(x, inputs), sensors.read(x[:, :n], x[:, n:])])

    curvature = np.zeros(n)
    with np.errstate(all="ignore"):
        spreads = np.nanstd(values(starts), axis=0)
        for i in set(range(n)) - set(sensors.own_sensors):
            line = np.linspace(system.start[i, 0], system.start[i, 1], 5)
            along = np.array(
                [values(np.where(np.arange(informed.n) == i, x, starts)) for x in line]
            )
            bends = np.abs(np.diff(along, 2, axis=0)).max(axis=0).mean(axis=0)
            curvature[i] = np.nan_to_num(bends / spreads, posinf=0.0).max()
    most = _MOST_CELLS.bit_length() - 1  # Each is at least cut in two.
    return [i for i in np.argsort(-curvature)[:most].tolist() if curvature[i] > _CURVED]


class Mixture(NamedTuple):
    """The likeliest belief comes first."""

    belief: Belief
    log_weights: Array
    has_begun: bool


class MixtureFilter:
    """An Estimator whose memory is a Mixture."""

    def __init__(self, model: FilterModel) -> None:
        self._model = model
        self._first = _cells(model, model.deviation)

    def first_memory(self) -> Mixture:
        return self._first

    def step(self, memory: Mixture, action: Array, readings: Array) -> Mixture:
        model, (belief, log_weights, has_begun) = self._model, memory
        with np.errstate(all="ignore"):
            if has_begun:
                belief = model.advanced(belief, lambda points: self._moved(points, action))
            found = self._weighed(belief, log_weights, readings)
            if found is None:  # The model has run away.
                found = self._weighed(*_cells(model, model.wide_deviation)[:2], readings)
        return self._merged(found) if found else self._first

    def mean(self, memory: Mixture) -> Array:
        return np.asarray(self._collapsed(*memory[:2]).mean[0, self._model.natural])

    def root(self, memory: Mixture) -> Array:
        return np.asarray(self._collapsed(*memory[:2]).root[0][:, self._model.natural])

    def _moved(self, points: Array, action: Array) -> tuple[Array, Array]:
        system = self._model.informed
        x = np.clip(system.wrapped(points.reshape(-1, system.n)), *system.bounds.T)
        actions = np.tile(np.asarray(action, dtype=np.float64), (len(x), 1))
        reached, _, _ = system.derived(CompiledStepper).step(x, actions)
        return points + system.difference(reached, x).reshape(points.shape), 0 * points[:, 0]

    def _weighed(self, belief: Belief, log_weights: Array, readings: Array) -> Mixture | None:
        (mean, root), innovations, variances = self._model.corrected(belief, readings)
        misfit = (_TAILS + 1) * np.log1p(innovations**2 / variances / _TAILS) + np.log(variances)
        log_weights = log_weights - misfit.sum(axis=0) / 2
        is_finite = np.isfinite(log_weights + mean.sum(axis=1) + root.sum(axis=(1, 2)))
        if not is_finite.any():
            return None
        log_weights = np.where(is_finite, log_weights - log_weights[is_finite].max(), -np.inf)
        kept = np.argsort(-log_weights)[: np.count_nonzero(log_weights > -_UNLIKELY)]
        return Mixture(Belief(mean[kept], root[kept]), log_weights[kept], True)

    def _merged(self, mixture: Mixture) -> Mixture:
        """Those within a deviation of the likeliest become one with it."""
        (mean, root), log_weights, _ = mixture
        if len(mean) == 1:
            return mixture
        is_near = (np.abs(self._offsets(mean)) <= mixture.belief.deviations[0]).all(axis=1)
        one = self._collapsed(Belief(mean[is_near], root[is_near]), log_weights[is_near])
        belief = Belief(
            np.vstack([one.mean, mean[~is_near]]), np.vstack([one.root, root[~is_near]])
        )
        weight = np.logaddexp.reduce(log_weights[is_near])
        return Mixture(belief, np.append(weight, log_weights[~is_near]), True)

    def _collapsed(self, belief: Belief, log_weights: Array) -> Belief:
        """One Gaussian with the same mean and covariance."""
        if len(log_weights) == 1:
            return belief
        model, offsets = self._model, self._offsets(belief.mean)
        weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
        shift, shares = weights @ offsets, np.sqrt(weights)[:, None]
        mean = model.informed.wrapped((belief.mean[0] + shift)[model.natural])[model.order]
        own = (shares[:, None] * belief.root).reshape(1, -1, len(mean))
        root = kalman.advanced(Belief(mean[None], own), shares * (offsets - shift)).root
        if (dropped := len(mean) - belief.root.shape[1]) > 0:  # The columns that are read exactly
            root = np.pad(
                np.linalg.qr(root[..., dropped:], mode="r"), ((0, 0), (0, 0), (dropped, 0))
            )
        return Belief(mean[None], root)

    def _offsets(self, means: Array) -> Array:
        """From the first, the short way round."""
        model = self._model
        natural = means[:, model.natural]
        return model.informed.difference(natural, natural[0])[:, model.order]


def _cells(model: FilterModel, deviation: Array) -> Mixture:
    """The belief before any reading."""
    starts, cut = model.system.starts, model.system.derived(wide_states)
    count = min(_MOST_A_STATE, int(_MOST_CELLS ** (1 / max(len(cut), 1)) + 1e-9))
    shares = (np.array(list(itertools.product(range(count), repeat=len(cut)))) + 0.5) / count
    mean, deviations = (np.tile(row, (len(shares), 1)) for row in (model.mean, deviation))
    widths = np.diff(starts.box[cut])[:, 0]
    mean[:, cut], deviations[:, cut] = starts.box[cut, 0] + shares * widths, widths / count / 2
    gaussian = np.where(starts.deviation > 0, starts.deviation, np.inf)[cut]
    log_weights = -np.sum(((mean - model.mean)[:, cut] / gaussian) ** 2, axis=1) / 2
    return Mixture(model.independent(mean, deviations), log_weights, False)
