"""Grows a linear map into nonlinear ones, a few terms at a time, and refits them to other data."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from koopman_gym.identification.banded import low_passed
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.narx.delay_map import DelayMap, Entry
from koopman_gym.identification.narx.linear import Structure
from koopman_gym.identification.narx.model import NarxModel, observer_of
from koopman_gym.identification.narx.output_error import Segments, Simulation
from koopman_gym.identification.narx.pool import nonlinear_terms, sample_of
from koopman_gym.identification.narx.stepwise import EXACT, bic, pruned, term_penalty, widened
from koopman_gym.identification.terms import Lags
from koopman_gym.identification.validation import Validator

SEARCH_STEPS = 5000
STEPS_A_WEIGHT = 10

_ROUNDS = (1, 1, 2, 2, 2, 2, 3, 3, 4, 5, 6, 8)  # How many terms each adds to an equation
_MOST_TRIED = 400  # Weights, over all the measured columns' equations
_FINAL_STEPS = 100_000
_HORIZONS = 4  # In a segment, where an input keeps the simulation in step
_SHORTEST_SEGMENT = 30
_LONGEST_SEGMENT = 2000
_HIDDEN_SPREAD = 300.0  # A hidden state's miss counts so many times less than an output's.


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """What all the maps of a search share. `history` limits how far back their terms reach.

    With a `pole`, each input also feeds a hidden state. That state is fitted like an output whose
    measurement is the input after a lag with this pole, but so loosely that this only sets its
    scale.
    """

    validator: Validator
    lead: bool
    history: int
    degree: int | None
    pole: float | None = None

    @property
    def length(self) -> int:
        """A segment's. In short ones, fitted starts could tell a bad map what it needs to know."""
        length = self.validator.horizon * (_HORIZONS if self.validator.data.input_names else 1)
        return int(np.clip(length, _SHORTEST_SEGMENT, _LONGEST_SEGMENT))

    @cached_property
    def data(self) -> Measurements:
        return self.with_hidden(self.validator.data)

    def with_hidden(self, records: Measurements) -> Measurements:
        if self.pole is None:
            return records
        first = records.inputs[0]
        hidden = first + low_passed(records.inputs - first, self.pole)
        names = records.state_names + records.input_names
        return replace(records, states=np.hstack([records.states, hidden]), state_names=names)

    def segments(self, records: Measurements, lags: Lags, most: int = SEARCH_STEPS) -> Segments:
        spread = self.data.spread.copy()
        spread[records.n :] *= _HIDDEN_SPREAD
        sample = self.with_hidden(records).thinned(most, self.length)
        return Segments(sample, lags, self.length, spread)


@dataclass(frozen=True, eq=False)
class OutputErrorFitter:
    """Fits a map's terms to the records that it is called with. `map` has the weights for `sample`,
    and grew from the linear map `seed` in so many `rounds`.

    `criterion` is the Bayesian information criterion.
    """

    space: SearchSpace
    sample: Measurements
    structure: Structure
    seed: DelayMap
    map: DelayMap
    rounds: int = 0
    criterion: float = np.inf
    _models: dict[Measurements, NarxModel] = field(default_factory=dict, init=False)

    def __call__(self, records: Measurements) -> NarxModel:
        if records not in self._models:
            self._models[records] = self._fit(records)
        return self._models[records]

    def grown(self, records: Measurements) -> Iterator["OutputErrorFitter"]:
        """Ever larger maps of these records, from the seed."""
        linear, n = self._nearby_entries(), records.n
        lags = Lags.of((term for _, term in (*linear, *self.seed.entries)), self.seed.n)
        segments = self.space.segments(records, lags)
        simulation = segments.refined(segments.with_best_starts(self.seed), 5)
        pool = [*linear, *self._nonlinear_entries(segments, simulation)]
        for rounds, count in enumerate(_ROUNDS, 1):
            before = simulation
            is_full = len(before.map.entries) >= segments.lengths.sum() * n // STEPS_A_WEIGHT
            if is_full or before.cost < EXACT * segments.count:
                return
            simulation = pruned(segments, widened(segments, before, pool, count * n))
            if simulation.cost > before.cost - term_penalty(segments, before):
                return
            criterion = bic(segments, simulation)
            yield replace(
                self, sample=records, map=simulation.map, rounds=rounds, criterion=criterion
            )

    def _fit(self, records: Measurements) -> NarxModel:
        validator, n = self.space.validator, records.n
        most = _FINAL_STEPS if records is validator.data else SEARCH_STEPS
        segments = self.space.segments(records, self.map.lags, most)
        simulation = segments.with_best_starts(self.map)
        if records is not self.sample:
            simulation = segments.refined(simulation, 15)
        sensors, kicks = segments.noise(simulation)
        kicks[n:] = 0
        observer = observer_of(segments.visited(simulation), sensors[:n], kicks)
        return NarxModel.of(records, simulation.map, observer, validator.history)

    def _nearby_entries(self) -> list[Entry]:
        """The seed's linear terms, and those of a slightly different dead time."""
        space, (order, dead_time, _) = self.space, self.structure
        nearby = (max(dead_time - 2, -space.lead), dead_time, dead_time + 1)
        terms = sorted({term for lag in nearby for term in Structure(order, lag).terms(space.data)})
        terms = [term for term in terms if Lags.of([term], self.seed.n).depth < space.history]
        return [(i, term) for term in terms for i in range(space.validator.data.n)]

    def _nonlinear_entries(self, segments: Segments, simulation: Simulation) -> list[Entry]:
        space, data, (order, dead_time, _) = self.space, self.space.data, self.structure
        n = space.validator.data.n
        samples = [term[0] for term in Structure(min(order, 3), dead_time).terms(data)[1:]]
        speeds: list[float] = []
        if order > 1:
            samples += [sample_of(data, i, 1) for i in range(n)]
            steps = np.diff(segments.visited(simulation)[:, -2:], axis=1)[:, 0]
            speeds = np.maximum(steps.std(axis=0), 1e-9 * data.spread)[:n].tolist()
        terms = nonlinear_terms(data, samples, speeds, space.degree, _MOST_TRIED // n)
        entries = [(i, term) for term in terms for i in range(n)]
        for hidden in range(n, segments.n):
            own = [sample_of(data, hidden), sample_of(data, hidden + segments.n - n, dead_time)]
            entries += [(hidden, t) for t in nonlinear_terms(data, own, [], space.degree, 80)]
        return entries
