"""Linear maps of low order, fitted by simulation. Nonlinear ones grow from them."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.narx.delay_map import DelayMap, tables_of
from koopman_gym.identification.narx.one_step import changes
from koopman_gym.identification.narx.output_error import Segments
from koopman_gym.identification.narx.pool import sample_of
from koopman_gym.identification.terms import Factor, Lags, Term
from koopman_gym.values import Array

_ORDERS = (1, 2, 3, 4, 6)
_DEAD_TIMES = (1, 2, 3, 4, 6, 8, 12, 16, 22, 30, 40)
_MOST_WEIGHTS = 100  # Over all the equations
_STEPS_A_WEIGHT = 8
_REFINED = 2  # Of the guesses at each structure
_WORTH_A_DEAD_TIME = 0.9  # What it has to leave of the cost


class Structure(NamedTuple):
    """A linear model: `order` samples of each column, the inputs' from `dead_time` back. Without
    `has_zeros`, it has only one sample of each input."""

    order: int
    dead_time: int
    has_zeros: bool = True

    def terms(self, data: Measurements) -> list[Term]:
        n, columns = len(data.state_names), data.table.shape[1]
        outputs = [
            Factor(i, order=j) if j else sample_of(data, i)
            for j in range(self.order)
            for i in range(n)
        ]
        lags = range(self.dead_time, max(self.dead_time, 0) + self.order)
        lags = lags if self.has_zeros else lags[:1]
        inputs = [sample_of(data, c, lag) for lag in lags for c in range(n, columns)]
        return [(), *((factor,) for factor in (*outputs, *inputs))]


def linear_maps(
    data: Measurements, sample: Measurements, length: int, history: int, lead: bool
) -> Iterator[tuple[Structure, DelayMap]]:
    """For each order, the best map with no dead time, and the best with one if that is better.

    They are fitted to segments of this `length` in a `sample` of the data.
    """
    n, columns = len(data.state_names), data.table.shape[1]
    room = min(_MOST_WEIGHTS, n * len(sample.steps) // _STEPS_A_WEIGHT)
    for order in (o for o in _ORDERS if o <= history and n * o * columns <= room):
        late = [d for d in _DEAD_TIMES if d + order <= history and data.input_names]
        structures = [Structure(order, dead_time) for dead_time in (-lead, *late)]
        lags = Lags.of((term for structure in structures for term in structure.terms(data)), n)
        if len(sample.runs(lags.depth + 2)) < len(sample.steps) / 2:
            return
        segments = Segments(sample, lags, length, data.spread)
        tried = [
            (segments.settled(m, 1), structure)
            for structure, m in guesses(data, segments, structures)
        ]
        tried.sort(key=lambda pair: pair[0].cost)
        to_beat = float(segments.count)
        for is_late in (False, True):
            starts = [pair for pair in tried if (pair[1] != structures[0]) == is_late][:_REFINED]
            fits = [(segments.refined(start, 12), structure) for start, structure in starts]
            if fits and (best := min(fits, key=lambda pair: pair[0].cost))[0].cost < to_beat:
                to_beat = _WORTH_A_DEAD_TIME * best[0].cost
                yield best[1], best[0].map


def guesses(
    data: Measurements, segments: Segments, structures: list[Structure]
) -> Iterator[tuple[Structure, DelayMap]]:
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
            gram = linear.gram[np.ix_(chosen, chosen)] + 1e-12 * np.eye(len(chosen))
            weights = np.linalg.solve(gram, products[chosen])
            fits.append((weights @ products[chosen], weights / linear.norms[chosen]))
        for best in {0, int(np.argmax([explained for explained, _ in fits]))}:
            yield structures[best], DelayMap(n, tuple(choices[best]), fits[best][1])


def low_passes(order: int, slowest: float) -> Iterator[Array]:
    """Ever slower filters, each as the weights of its `order` last outputs."""
    time_constant = 0.5
    while time_constant < max(slowest, 1):
        # Repeated poles near 1 are lost to round-off, and three are enough to damp the noise.
        poles = [np.exp(-1 / time_constant)] * min(order, 3) + [0.0] * max(order - 3, 0)
        yield np.asarray(-np.poly(poles)[1:], dtype=float)
        time_constant *= 4
