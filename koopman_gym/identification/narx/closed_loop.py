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
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.model import Fitter, Model, growth_rate
from koopman_gym.identification.narx.delay_map import DelayMap, Entry
from koopman_gym.identification.narx.growth import SEARCH_STEPS, STEPS_A_WEIGHT
from koopman_gym.identification.narx.linear import LinearFit, Structure, best_of, low_passes
from koopman_gym.identification.narx.model import NarxModel, observer_of
from koopman_gym.identification.narx.one_step import arx_fitter, one_step_fits, orders_for
from koopman_gym.identification.narx.output_error import Segments, damped_step
from koopman_gym.identification.selection import NO_WORSE
from koopman_gym.identification.terms import Factor, Lags
from koopman_gym.identification.validation import (
    FOLDS,
    POOR_ERROR,
    Validator,
    longest_window,
    moving_time,
)
from koopman_gym.values import Array

_ORDERS = (1, 2, 3, 4, 5, 6)
_DEAD_TIMES = (0, 2, 5, 10, 20)
_MOST_WEIGHTS = 150
_PILOT_ORDER = 20
_SLOWEST_FILTER = 40  # Steps
_RESOLUTION = 1e-6  # In spreads
_ALIKE = 0.5  # The share by which two responses may differ
# Logarithms of the growth of a mode
_SLOW_DECAY = 0.1
_RUNAWAY = 3.0
_OVERFLOW = 10.0


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """`fit` gives the ARMAX model's plant. `validator` scores single steps, in the errors that a
    high order of ARX leaves."""

    fit: Fitter
    validator: Validator
    is_closed: bool

    @classmethod
    def of(
        cls, validator: Validator, timing: Timing, is_candidate: bool, delays: int | None = None
    ) -> "ClosedLoop | None":
        """None for a plant that is plainly stable in open loop, for a log that a stable model
        explains as well, for too few data, and for too many columns. In open loop, a plant that
        hardly decays only gets a fit if that `is_candidate` for the model."""
        data, sample = validator.data, validator.training.thinned(SEARCH_STEPS, SEARCH_STEPS // 6)
        if not data.m:
            return None
        orders = orders_for(sample, min(validator.history, _PILOT_ORDER))
        pilot = arx_fitter(data, orders[-1], timing.lead)(sample)
        length = np.median(data.episode_lengths)
        least_growth = -FOLDS if is_candidate else _RUNAWAY  # Over an episode
        if not timing.is_closed and growth_rate(pilot) * length <= least_growth:
            return None
        units = np.maximum(pilot.observer.kicks.diagonal(), _RESOLUTION * data.spread)
        armax = _Armax(data, units, timing.lead, validator.history)
        reach = validator.history - 1 if delays is None else min(delays, validator.history - 1)
        if (found := armax.search(sample, reach)) is None:
            return None
        fit = cache(lambda records: armax.model(found, records))
        # What grows so much within an episode, and yet stays in bounds, is held by something.
        growth = growth_rate(fit(data))
        is_confirmed = growth / 2 < growth_rate(pilot) < 2 * growth
        is_held = is_confirmed and growth * length > _OVERFLOW and not held_inputs(sample).all()
        single_steps = validator.one_step(units)
        loop = cls(fit, single_steps, bool(timing.is_closed or is_held))
        if not loop.is_unstable:
            return loop
        # Where the input has little of its own, a growing mode may be an accident of the fit.
        to_match = NO_WORSE * single_steps.error(fit(validator.training))
        linear = (arx_fitter(data, order, timing.lead) for order in orders)
        nonlinear = one_step_fits(validator, orders[len(orders) // 2], timing.lead, None, None)
        rivals = (rival(validator.training) for rival in itertools.chain(linear, nonlinear))
        is_needless = any(
            validator.error(rival) < 2 * POOR_ERROR and single_steps.error(rival) <= to_match
            for rival in rivals
        )
        return None if is_needless else loop

    @cached_property
    def growth(self) -> float:
        return growth_rate(self.fit(self.validator.data))

    @property
    def is_unstable(self) -> bool:
        """Whether a free run on a fifth of the log would run away."""
        return self.is_closed and self.growth * longest_window(self.validator.data)[1] > _RUNAWAY

    @property
    def drifts(self) -> bool:
        """Whether a mode hardly decays in the time that the loop takes to move the states."""
        return self.is_closed and self.growth * self.horizon > -_SLOW_DECAY

    @cached_property
    def horizon(self) -> int:
        """The steps in which an error doubles, or the states move by their spread if sooner."""
        doubling = np.log(2) / self.growth if self.growth > 0 else np.inf
        data = self.validator.data
        return int(max(min(doubling, moving_time(data), longest_window(data)[1]), 1))

    def agrees_with(self, model: Model) -> bool:
        """Whether a model answers a small step in the inputs as this plant does, over a few
        horizons. Where samples are close, single steps hardly show a missing mode."""
        data, history = self.validator.data, max(self.validator.history, model.history)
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


@dataclass(frozen=True, eq=False)
class _Armax:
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
