"""Plants that only feedback keeps in bounds.

Run freely on the logged inputs, the right model of such a plant runs away, and a wrong, stable one
does better. Only the prediction of each next sample tells them apart. ARX gets that right, but it
needs a high order to average the sensors' noise. An ARMAX model has the plant's own order. Its
predictor is a stable linear map whose inputs include the measured outputs, so it is fitted by
simulation too.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from koopman_gym.identification.feedthrough import Timing, held_inputs
from koopman_gym.identification.judging import (
    FOLDS,
    POOR_ERROR,
    Fitter,
    Judge,
    moving_time,
    room_in,
)
from koopman_gym.identification.model import Model
from koopman_gym.identification.narx.delay_map import DelayMap, Entry
from koopman_gym.identification.narx.growth import SEARCH_STEPS
from koopman_gym.identification.narx.linear import Shape, low_passes
from koopman_gym.identification.narx.model import NarxModel, observer_of
from koopman_gym.identification.narx.one_step import arx_fitter, one_step_fits, orders_for
from koopman_gym.identification.narx.output_error import Segments
from koopman_gym.identification.narx.shapes import Found, best_of
from koopman_gym.identification.narx.terms import Factor, Lags
from koopman_gym.logs.measurements import Measurements
from koopman_gym.values import Array

_ORDERS = (1, 2, 3, 4, 5, 6)
_DEAD_TIMES = (0, 2, 5, 10, 20)
_MOST_WEIGHTS = 150
_STEPS_A_WEIGHT = 10
_PILOT_ORDER = 20
_SLOWEST_FILTER = 40  # Steps
_RESOLUTION = 1e-6  # In spreads
_WINDOWS = 1000
_AS_GOOD = 1.05
_ALIKE = 0.5  # The share by which two responses may differ
# Logarithms of the growth of a mode
_HARDLY = 0.1
_RUNAWAY = 3.0
_OVERFLOW = 10.0


@dataclass(frozen=True, eq=False)
class Loop:
    """`fit` gives the ARMAX model's plant. `judge` scores single steps, in the errors that a high
    order of ARX leaves."""

    fit: Fitter
    judge: Judge
    is_closed: bool

    @classmethod
    def of(
        cls, judge: Judge, timing: Timing, is_candidate: bool, delays: int | None = None
    ) -> "Loop | None":
        """None for a plant that is plainly stable in open loop, for a log that a stable model
        explains as well, for too few data, and for too many columns. In open loop, a plant that
        hardly decays only gets a fit if that `is_candidate` for the model."""
        data, sample = judge.data, judge.training.thinned(SEARCH_STEPS, SEARCH_STEPS // 6)
        orders = orders_for(sample, min(judge.history, _PILOT_ORDER))
        pilot = arx_fitter(data, orders[-1], timing.lead)(sample)
        length, least = np.median(data.episode_lengths), -FOLDS if is_candidate else _RUNAWAY
        if not data.input_names or not (timing.is_closed or _growth(pilot) * length > least):
            return None
        units = np.maximum(pilot.observer.kicks.diagonal(), _RESOLUTION * data.spread)
        armax = _Armax(data, units, timing.lead, judge.history)
        reach = judge.history - 1 if delays is None else min(delays, judge.history - 1)
        if (found := armax.search(sample, reach)) is None:
            return None
        fit = cache(lambda records: armax.model(found, records))
        # What grows so much within an episode, and yet stays in bounds, is held by something.
        growth = _growth(fit(data))
        is_sure = growth / 2 < _growth(pilot) < 2 * growth and not held_inputs(sample).all()
        is_held = is_sure and growth * length > _OVERFLOW
        single_steps = replace(judge, horizon=1, units=units, most_windows=_WINDOWS)
        loop = cls(fit, single_steps, bool(timing.is_closed or is_held))
        if not loop.is_unstable:
            return loop
        # Where the input has little of its own, a growing mode may be an accident of the fit.
        to_match = _AS_GOOD * single_steps.error(fit(judge.training))
        linear = (arx_fitter(data, order, timing.lead) for order in orders)
        nonlinear = one_step_fits(judge, orders[len(orders) // 2], timing.lead, None, None)
        rivals = (rival(judge.training) for rival in itertools.chain(linear, nonlinear))
        is_needless = any(
            judge.error(rival) < 2 * POOR_ERROR and single_steps.error(rival) <= to_match
            for rival in rivals
        )
        return None if is_needless else loop

    @cached_property
    def growth(self) -> float:
        return _growth(self.fit(self.judge.data))

    @property
    def is_unstable(self) -> bool:
        """Whether a free run on a fifth of the log would run away."""
        return self.is_closed and self.growth * room_in(self.judge.data)[1] > _RUNAWAY

    @property
    def drifts(self) -> bool:
        """Whether a mode hardly decays in the time that the loop takes to move the states."""
        return self.is_closed and self.growth * self.horizon > -_HARDLY

    @cached_property
    def horizon(self) -> int:
        """The steps in which an error doubles, or the states move by their spread if sooner."""
        doubling = np.log(2) / self.growth if self.growth > 0 else np.inf
        data = self.judge.data
        return int(max(min(doubling, moving_time(data), room_in(data)[1]), 1))

    def agrees_with(self, model: Model) -> bool:
        """Whether a model answers a small step in the inputs as this plant does, over a few
        horizons. Where samples are close, single steps hardly show a missing mode."""
        data, history = self.judge.data, max(self.judge.history, model.history)
        past = np.tile(data.states.mean(axis=0), (2, history, 1))
        steps = self.fit(data).lags.depth + 3 * self.horizon
        inputs = np.tile(data.inputs.mean(axis=0), (2, history + steps, 1))
        inputs[1, history:] += 0.01 * data.inputs.std(axis=0)
        with np.errstate(all="ignore"):
            own, theirs = (
                np.diff(one.forecast(past, inputs), axis=0) / data.spread
                for one in (self.fit(data), model)
            )
            return bool(np.linalg.norm(theirs - own) < _ALIKE * np.linalg.norm(own))


def _growth(model: Model) -> float:
    """The rate, for a step, of a linear map's fastest growing mode."""
    assert isinstance(model, NarxModel)
    return float(np.log(np.abs(model.spectrum[0]) + 1e-300))


@dataclass(frozen=True, eq=False)
class _Armax:
    """A predictor's terms are the plant's, and then the outputs' again as they were measured."""

    data: Measurements
    units: Array
    lead: bool
    history: int

    def search(self, sample: Measurements, reach: int) -> Found | None:
        n, columns = len(self.units), self.data.table.shape[1]
        room = min(_MOST_WEIGHTS, n * len(sample.steps) // _STEPS_A_WEIGHT)
        orders = [o for o in _ORDERS if o <= reach + 1 and n * o * (columns + n) <= room]
        fits: list[Found] = []
        for order in orders:
            lags = Lags(order, min(reach, max(_DEAD_TIMES) + max(_ORDERS)), self.lead)
            segments = self._segments(sample, lags)
            dead_times = range(-self.lead, lags.inputs + 2 - order)
            shapes = [
                Shape(order, d - self.lead) for d in _DEAD_TIMES if d - self.lead in dead_times
            ]
            guesses = (guess for shape in shapes for guess in self._guesses(segments, shape))
            fits += filter(None, [best_of(guesses, dead_times, self._moved)])
            if len(fits) > 2 and min(map(Found.criterion, fits[-2:])) > fits[-3].criterion():
                break
        return min(fits, key=Found.criterion, default=None)

    def model(self, found: Found, records: Measurements) -> NarxModel:
        """The plant, refitted to these records."""
        predictor, n = found.simulation.map, len(self.units)
        lags = predictor.lags._replace(inputs=predictor.lags.depth)
        segments = self._segments(records.thinned(10 * SEARCH_STEPS, SEARCH_STEPS), lags)
        simulation = Found(found.shape, segments, segments.settled(predictor)).refined().simulation
        weights, size = simulation.map.weights, n * n * found.shape.order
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

    def _entries(self, shape: Shape) -> tuple[Entry, ...]:
        n, terms = len(self.units), shape.terms(self.data)
        shift, outputs = self.data.table.shape[1], terms[1 : 1 + n * shape.order]
        terms += [(factor._replace(column=factor.column + shift),) for (factor,) in outputs]
        return tuple((i, term) for term in terms for i in range(n))

    def _guesses(self, segments: Segments, shape: Shape) -> Iterator[Found]:
        """For given poles of the predictor, the other weights enter linearly."""
        n, entries = len(self.units), self._entries(shape)
        own = np.isin(range(len(entries)), range(n, n + n * n * shape.order))
        differences = np.zeros((shape.order, shape.order))
        for j in range(shape.order):
            differences[: j + 1, j] = Factor(0, order=j).binomials
        for recursion in low_passes(shape.order, _SLOWEST_FILTER):
            weights = np.zeros(len(entries))
            poles = np.linalg.solve(differences, recursion - np.eye(shape.order)[0])
            weights[own] = np.kron(poles, np.eye(n).ravel())
            start = segments.simulate(
                DelayMap(n, entries, weights), segments.starts(segments.measured)
            )
            others = [entry for entry, is_own in zip(entries, own, strict=True) if not is_own]
            if (linear := segments.linearise(start, others)) is None:
                continue
            step = np.linalg.solve(linear.gram + 1e-12 * np.eye(len(others)), linear.gradient)
            weights[~own] = step / linear.norms
            yield Found(shape, segments, segments.settled(DelayMap(n, entries, weights), 1))

    def _moved(self, found: Found, dead_time: int) -> Found:
        shape = found.shape._replace(dead_time=dead_time)
        guesses = self._guesses(found.segments, shape)
        return min(guesses, key=lambda guess: guess.simulation.cost, default=found)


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
