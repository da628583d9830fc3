"""Linear maps of low order, fitted by simulation. Nonlinear ones grow from them."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.narx.delay_map import DelayMap, tables_of
from koopman_gym.identification.narx.one_step import changes
from koopman_gym.identification.narx.output_error import Segments, Simulation, damped_step
from koopman_gym.identification.narx.pool import sample_of
from koopman_gym.identification.narx.stepwise import bic
from koopman_gym.identification.terms import Factor, Lags, Term
from koopman_gym.values import Array

MOST_WEIGHTS = 100  # Over all the equations

_ORDERS = (1, 2, 3, 4, 6)
_DEAD_TIMES = (1, 2, 3, 4, 6, 8, 12, 16, 22, 30, 40)
_STEPS_A_WEIGHT = 8
_REFINED = 2  # Of the guesses at each structure
_WORTH_A_DEAD_TIME = 0.9  # What it has to leave of the cost
_ITERATIONS = 30
_FINALISTS = 3  # Of the guesses at each order, where no part of the log is held out
_FLOOR = 1e-10  # A mean squared miss too small to be worth a higher order


class Structure(NamedTuple):
    """A linear model: `order` samples of each column, the inputs' from `dead_time` back. Without
    `has_zeros`, it has only one sample of each input."""

    order: int
    dead_time: int
    has_zeros: bool = True

    def terms(self, data: Measurements) -> list[Term]:
        outputs = [
            Factor(i, order=j) if j else sample_of(data, i)
            for j in range(self.order)
            for i in range(data.n)
        ]
        lags = range(self.dead_time, max(self.dead_time, 0) + self.order)
        lags = lags if self.has_zeros else lags[:1]
        inputs = [sample_of(data, c, lag) for lag in lags for c in range(data.n, data.columns)]
        return [(), *((factor,) for factor in (*outputs, *inputs))]


class LinearFit(NamedTuple):
    structure: Structure
    segments: Segments
    simulation: Simulation

    def cost(self) -> float:
        return self.simulation.cost

    def criterion(self, floor: float = 0.0) -> float:
        return bic(self.segments, self.simulation, self.structure.dead_time != 0, floor + _FLOOR)

    def refined(self, iterations: int = _ITERATIONS) -> "LinearFit":
        return self._replace(simulation=self.segments.refined(self.simulation, iterations))


def linear_maps(
    data: Measurements, sample: Measurements, length: int, history: int, lead: bool
) -> Iterator[tuple[Structure, DelayMap]]:
    """For each order, the best map with no dead time, and the best with one if that is better.

    They are fitted to segments of this `length` in a `sample` of the data.
    """
    n = data.n
    room = min(MOST_WEIGHTS, n * len(sample.steps) // _STEPS_A_WEIGHT)
    for order in (o for o in _ORDERS if o <= history and n * o * data.columns <= room):
        late = [d for d in _DEAD_TIMES if d + order <= history and data.input_names]
        structures = [Structure(order, dead_time) for dead_time in (-lead, *late)]
        lags = Lags.of((term for structure in structures for term in structure.terms(data)), n)
        if len(sample.runs(lags.depth + 2)) < len(sample.steps) / 2:
            return
        segments = Segments(sample, lags, length, data.spread)
        tried = sorted(guesses(data, segments, structures), key=LinearFit.cost)
        prompt = [guess for guess in tried if guess.structure == structures[0]]
        delayed = [guess for guess in tried if guess.structure != structures[0]]
        to_beat = float(segments.count)
        for group in filter(None, (prompt, delayed)):
            best = min((guess.refined(12) for guess in group[:_REFINED]), key=LinearFit.cost)
            if best.cost() < to_beat:
                to_beat = _WORTH_A_DEAD_TIME * best.cost()
                yield best.structure, best.simulation.map


def best_of(
    guesses: Iterable[LinearFit], dead_times: range, moved: Callable[[LinearFit, int], LinearFit]
) -> LinearFit | None:
    """The best of these guesses at one order, refined, and then moved to better dead times for as
    long as there are any. `moved` gives a guess at another dead time."""
    ranked = sorted(guesses, key=LinearFit.cost)
    prompt = [guess for guess in ranked[_FINALISTS:] if guess.structure.dead_time == 0]
    refined = [guess.refined() for guess in ranked[:_FINALISTS] + prompt[:1]]
    if not refined:
        return None
    best = min(refined, key=LinearFit.cost)
    stride, tried = 1 + best.structure.dead_time // 4, {best.structure.dead_time}
    while stride:
        near = {best.structure.dead_time - stride, best.structure.dead_time + stride} - tried
        tried |= near
        rivals = [moved(best, lag).refined() for lag in sorted(near) if lag in dead_times]
        refined += rivals
        winner = min([best, *rivals], key=LinearFit.cost)
        if winner is best:
            stride //= 2
        best = winner
    return min(refined, key=LinearFit.criterion)


def guesses(
    data: Measurements, segments: Segments, structures: list[Structure]
) -> Iterator[LinearFit]:
    """By least squares on low-passed data, which noise biases far less, at several cut-offs."""
    n, order = segments.n, segments.lags.outputs
    choices = [
        [(i, t) for t in structure.terms(data) for i in range(n)] for structure in structures
    ]
    entries = list(dict.fromkeys(itertools.chain(*choices)))
    places = {entry: place for place, entry in enumerate(entries)}
    table, equations = tables_of([*entries, *enumerate(changes(n))])
    forcing = table.values(segments.measured, segments.first, segments.lengths)
    nothing = np.zeros(segments.outputs(segments.measured).shape)
    for recursion in low_passes(order, segments.lengths.max() / 8):
        jacobian = recursion[None, :, None] * np.eye(n)[:, None]
        jacobians = np.tile(jacobian, (*forcing.shape[:2], 1, 1, 1))
        linear = segments.normal_equations(jacobians, forcing, equations, nothing)
        if linear is None:
            continue
        products = linear.gram[:, -n:] @ np.nan_to_num(linear.norms[-n:], posinf=0)
        fits = []
        for choice in choices:
            chosen = [places[entry] for entry in choice]
            weights = damped_step(linear.gram[np.ix_(chosen, chosen)], products[chosen])
            fits.append((weights @ products[chosen], weights / linear.norms[chosen]))
        for best in {0, int(np.argmax([explained for explained, _ in fits]))}:
            guess = DelayMap(n, tuple(choices[best]), fits[best][1])
            yield LinearFit(structures[best], segments, segments.with_best_starts(guess, 1))


def low_passes(order: int, slowest: float) -> Iterator[Array]:
    """Ever slower filters, each as the weights of its `order` last outputs."""
    time_constant = 0.5
    while time_constant < max(slowest, 1):
        # Repeated poles near 1 are lost to round-off, and three are enough to damp the noise.
        poles = [np.exp(-1 / time_constant)] * min(order, 3) + [0.0] * max(order - 3, 0)
        yield np.asarray(-np.poly(poles)[1:], dtype=float)
        time_constant *= 4
