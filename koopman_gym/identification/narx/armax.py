"""ARMAX: a linear plant, fitted by the error of its best prediction of each next sample.

ARX needs a high order to average the sensors' noise, where ARMAX has the plant's own. Its predictor
is a stable linear map whose inputs include the measured outputs, so it is fitted by simulation.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.narx.delay_map import DelayMap, Entry
from koopman_gym.identification.narx.growth import SEARCH_STEPS, STEPS_A_WEIGHT
from koopman_gym.identification.narx.linear import LinearFit, Structure, best_of, low_passes
from koopman_gym.identification.narx.model import NarxModel, observer_of
from koopman_gym.identification.narx.output_error import Segments, damped_step
from koopman_gym.identification.terms import Factor, Lags
from koopman_gym.values import Array

_ORDERS = (1, 2, 3, 4, 5, 6)
_DEAD_TIMES = (0, 2, 5, 10, 20)
_MOST_WEIGHTS = 150
_SLOWEST_FILTER = 40  # Steps


@dataclass(frozen=True, eq=False)
class Armax:
    """A predictor's terms are the plant's, and then the outputs' again as they were measured."""

    data: Measurements
    units: Array
    lead: bool
    history: int

    def search(self, sample: Measurements, reach: int) -> LinearFit | None:
        n, columns = self.data.n, self.data.columns
        room = min(_MOST_WEIGHTS, n * len(sample.steps) // STEPS_A_WEIGHT)
        orders = [o for o in _ORDERS if o <= reach + 1 and n * o * (columns + n) <= room]
        fits: list[LinearFit] = []
        for order in orders:
            lags = Lags(order, min(reach, max(_DEAD_TIMES) + max(_ORDERS)), self.lead)
            segments = self._segments(sample, lags)
            dead_times = range(-self.lead, lags.inputs + 2 - order)
            structures = [
                Structure(order, d - self.lead) for d in _DEAD_TIMES if d - self.lead in dead_times
            ]
            guesses = (
                guess for structure in structures for guess in self._guesses(segments, structure)
            )
            fits += filter(None, [best_of(guesses, dead_times, self._moved)])
            if len(fits) > 2 and min(map(LinearFit.criterion, fits[-2:])) > fits[-3].criterion():
                break
        return min(fits, key=LinearFit.criterion, default=None)

    def model(self, found: LinearFit, records: Measurements) -> NarxModel:
        """The plant, refitted to these records."""
        predictor, n = found.simulation.map, self.data.n
        lags = predictor.lags._replace(inputs=predictor.lags.depth)
        segments = self._segments(records.thinned(10 * SEARCH_STEPS, SEARCH_STEPS), lags)
        start = LinearFit(found.structure, segments, segments.with_best_starts(predictor))
        simulation = start.refined().simulation
        weights, size = simulation.map.weights, n * n * found.structure.order
        own = weights[:-size].copy()
        own[n : n + size] += weights[-size:]
        plant = DelayMap(n, predictor.entries[:-size], own)
        errors = self.units * np.sqrt(
            np.sum(simulation.misses**2, axis=(0, 1)) * n / segments.count
        )
        sensors, kicks = _noise(plant, simulation.map, errors)
        observer = observer_of(segments.visited(simulation), sensors, kicks)
        return NarxModel.of(records, plant, observer, self.history)

    def _segments(self, records: Measurements, lags: Lags) -> Segments:
        fed = replace(records, inputs=np.hstack([records.inputs, records.states]))
        return Segments(fed, lags, SEARCH_STEPS, self.units)

    def _entries(self, structure: Structure) -> tuple[Entry, ...]:
        n, terms = self.data.n, structure.terms(self.data)
        shift, outputs = self.data.columns, terms[1 : 1 + n * structure.order]
        terms += [(factor._replace(column=factor.column + shift),) for (factor,) in outputs]
        return tuple((i, term) for term in terms for i in range(n))

    def _guesses(self, segments: Segments, structure: Structure) -> Iterator[LinearFit]:
        """For given poles of the predictor, the other weights enter linearly."""
        n, entries = self.data.n, self._entries(structure)
        own = np.isin(range(len(entries)), range(n, n + n * n * structure.order))
        differences = np.zeros((structure.order, structure.order))
        for j in range(structure.order):
            differences[: j + 1, j] = Factor(0, order=j).binomials
        for recursion in low_passes(structure.order, _SLOWEST_FILTER):
            weights = np.zeros(len(entries))
            poles = np.linalg.solve(differences, recursion - np.eye(structure.order)[0])
            weights[own] = np.kron(poles, np.eye(n).ravel())
            start = segments.simulate(
                DelayMap(n, entries, weights), segments.starts(segments.measured)
            )
            others = [entry for entry, is_own in zip(entries, own, strict=True) if not is_own]
            if (linear := segments.linearise(start, others)) is None:
                continue
            weights[~own] = damped_step(linear.gram, linear.gradient) / linear.norms
            guess = DelayMap(n, entries, weights)
            yield LinearFit(structure, segments, segments.with_best_starts(guess, 1))

    def _moved(self, found: LinearFit, dead_time: int) -> LinearFit:
        structure = found.structure._replace(dead_time=dead_time)
        guesses = self._guesses(found.segments, structure)
        return min(guesses, key=LinearFit.cost, default=found)


def _noise(plant: DelayMap, predictor: DelayMap, errors: Array) -> tuple[Array, Array]:
    """The deviations (n,) of sensor noise and of kicks, for a Kalman filter like the predictor.

    An equation's error is A(z) noise + kicks, and also C(z) times the predictor's `errors`. They
    are matched at the highest frequency, which noise fills, and at the lowest.
    """
    (low, high), (slow, fast) = (
        [linear.polynomial(z, linear.n) ** 2 for z in (1.0, -1.0)] for linear in (plant, predictor)
    )
    sensors = (fast - slow) @ errors**2 / np.maximum((high - low).diagonal(), 1e-300)
    sensors = np.clip(sensors, 0, errors**2)
    kicks = np.maximum(slow @ errors**2 - low @ sensors, slow @ errors**2 / 10)
    return np.sqrt(sensors), np.sqrt(kicks)
