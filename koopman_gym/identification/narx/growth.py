"""Candidates that are fitted by simulation: linear maps, grown by a few terms at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.narx.delay_map import DelayMap, Entry
from koopman_gym.identification.narx.linear import Structure, linear_maps
from koopman_gym.identification.narx.model import NarxModel, observer_of
from koopman_gym.identification.narx.output_error import Segments, Simulation
from koopman_gym.identification.narx.pool import nonlinear_terms, sample_of
from koopman_gym.identification.narx.stepwise import EXACT, bic, pruned, term_penalty, widened
from koopman_gym.identification.regression import low_passed
from koopman_gym.identification.selection import simplest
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
_SIMPLER = 1.1  # A higher order has to divide the held-out error by this.
_PATIENCE = 4  # Rounds in which the held-out error does not fall by this share:
_PROGRESS = 0.03
_BEHIND = 1.3  # A path ends where its error is this many times another's, after as many rounds.
_MOST_COLUMNS = 4  # Of a plant that is tried with hidden states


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


def output_error_candidates(
    space: SearchSpace, hidden: bool
) -> Iterator[tuple[OutputErrorFitter, float]]:
    """Ever larger models of the validator's training data, each with its held-out error."""
    validator, training = space.validator, space.validator.training
    sample = training.thinned(SEARCH_STEPS, space.length)
    maps = linear_maps(validator.data, sample, space.length, space.history, space.lead)
    linear = [
        OutputErrorFitter(space, training, structure, found, found) for structure, found in maps
    ]
    errors = {fit: validator.error(fit(training)) for fit in linear}
    yield from errors.items()
    if not linear or space.degree == 1:
        return
    lowest_order = simplest(linear, list(errors.values()), _SIMPLER, floor=0)
    # A nonlinear plant's best linear model can have the wrong order, and a false dead time.
    second, third = (min(linear, key=lambda fit: abs(fit.structure.order - o)) for o in (2.1, 2.9))
    seeds = list(dict.fromkeys([second, lowest_order, third]))[:2]
    if hidden and validator.data.input_names and validator.data.columns <= _MOST_COLUMNS:
        seeds += _with_hidden_states(second)
    first_path: list[float] = []
    for seed in seeds:
        lowest = [validator.error(seed(training))]
        for fit in seed.grown(training):
            error = validator.error(fit(training))
            yield fit, error
            lowest.append(min(error, lowest[-1]))
            if _is_hopeless(lowest, first_path):
                break
        first_path = first_path or lowest


def _is_hopeless(lowest: list[float], first_path: list[float]) -> bool:
    """From a path's lowest error after each round, and the first path's."""
    if len(lowest) > _PATIENCE and lowest[-1] > (1 - _PROGRESS) * lowest[-1 - _PATIENCE]:
        return True
    if not first_path or len(lowest) <= 3:
        return False
    return lowest[-1] > _BEHIND * first_path[: len(lowest)][-1]


def _with_hidden_states(linear: OutputErrorFitter) -> Iterator[OutputErrorFitter]:
    """The map with one of its poles moved into a lag of each input.

    Delays stand in for a state only while the outputs follow it. They cannot for the upper of two
    tanks once either overflows, or for any actuator that saturates behind its own lag.
    """
    data, (order, dead_time, _) = linear.space.validator.data, linear.structure
    poles = linear.map.poles(data.table.mean(axis=0))
    lags = np.abs(poles[(np.abs(poles.imag) < 1.5 * (1 - poles.real)) & (poles.real > 0)])
    if order < 2 or not len(lags):
        return
    space = replace(linear.space, pole=float(lags.min()))
    assert space.pole is not None
    n, m, training = data.n, data.m, space.validator.training
    # As inputs, the hidden states have the columns that they will have as outputs.
    whole, sample = (
        replace(records, inputs=space.with_hidden(records).states[:, n:])
        for records in (data, training.thinned(SEARCH_STEPS, space.length))
    )
    found = dict(linear_maps(whole, sample, space.length, order - 1, lead=False))
    if (outputs := found.get(Structure(order - 1, 0))) is None:
        return
    entries, weights = list(outputs.entries), outputs.weights.tolist()
    for column in range(n, n + m):
        own, fed = sample_of(space.data, column), sample_of(space.data, column + m, dead_time)
        entries += [(column, ()), (column, (own,)), (column, (fed,))]
        weights += [(1 - space.pole) * w for w in (fed.offset - own.offset, -1, 1)]
    guess = DelayMap(n + m, tuple(entries), np.array(weights))
    segments = space.segments(training, guess.lags)
    seed = segments.refined(segments.with_best_starts(guess), 15).map
    yield OutputErrorFitter(space, training, Structure(order - 1, dead_time), seed, seed)
