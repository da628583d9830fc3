"""Adds terms to a simulated map, and drops them.

A term is ranked by how much of the simulation's misses the map's own response to it explains.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from koopman_gym.identification.narx.delay_map import DelayMap, Entry
from koopman_gym.identification.narx.output_error import Linearisation, Segments, Simulation
from koopman_gym.identification.terms import is_linear
from koopman_gym.values import Array

EXACT = 1e-16  # A mean squared miss that is round-off

_FIRST_TERMS = 4  # Different first terms that a round tries
_ALIKE = 0.9  # A correlation above which two first terms count as one
_NEW = 1e-7  # The share of a term's response that the others must leave, for it to count


def term_penalty(segments: Segments, simulation: Simulation) -> float:
    """What a term must take off the cost: more than the best of many would by chance."""
    return simulation.cost * max(12 / segments.count, 0.003) + EXACT * segments.count


def bic(segments: Segments, simulation: Simulation, further: int = 0, floor: float = 0.0) -> float:
    """The Bayesian information criterion, on as many samples as the misses are worth. `further`
    numbers were fitted besides the weights, and a mean squared miss below `floor` means nothing."""
    worth, size = segments.effective_samples(simulation), len(simulation.map.entries) + further
    return float(np.log(simulation.cost + floor * segments.count) + size * np.log(worth) / worth)


def widened(
    segments: Segments, simulation: Simulation, pool: Sequence[Entry], count: int
) -> Simulation:
    """With up to `count` further entries; with fewer, if so many cannot be fitted together."""
    own = simulation.map.entries
    entries = [*own, *(entry for entry in pool if entry not in own)]
    if (linear := segments.linearise(simulation, entries)) is None:
        return simulation
    # Of two terms that explain as much, the simpler is likelier to hold outside the data.
    merits = np.array([1.0 if is_linear(term) else 0.9 ** len(term) for _, term in entries])
    choices = _choices(linear, len(own), merits, term_penalty(segments, simulation), count)
    tried = [simulation]
    for chosen in choices:
        weights = np.pad(simulation.map.weights, (0, len(chosen)))
        wider = DelayMap(segments.n, (*own, *(entries[index] for index in chosen)), weights)
        start = segments.simulate(wider, segments.starts(simulation.series))
        tried.append(segments.refined(start, 10))
    return min(tried, key=lambda one: one.cost)


def _choices(
    linear: Linearisation, given: int, merits: Array, penalty: float, count: int
) -> Iterator[list[int]]:
    """Sets of columns by forward selection after the first `given`, each from another term.

    The linearisation only hints at what a term can do, so the likeliest first term may not be best.
    """
    # The gradient is one more column, so that one elimination serves both.
    rest = np.column_stack([linear.gram, linear.gradient])
    for index in range(given):
        rest = _without(rest, index)

    def gains(left: Array) -> Array:
        sizes = left.diagonal()
        return np.asarray(merits * left[:, -1] ** 2 / np.where(sizes > _NEW, sizes, np.inf))

    first_gains, sizes = gains(rest), np.abs(rest.diagonal())
    for _ in range(_FIRST_TERMS):
        if first_gains.max() < penalty:
            return
        chosen, left = [int(first_gains.argmax())], rest
        first_gains[rest[chosen[0], :-1] ** 2 >= _ALIKE**2 * sizes * sizes[chosen[0]]] = 0
        while len(chosen) < count and gains(left := _without(left, chosen[-1])).max() > penalty:
            chosen.append(int(gains(left).argmax()))
        yield chosen


def _without(gram: Array, index: int) -> Array:
    """The products of what is left of the columns, once this one is projected out."""
    if gram[index, index] < 1e-12:
        return gram
    return np.asarray(gram - np.outer(gram[:, index] / gram[index, index], gram[index]))


def pruned(segments: Segments, simulation: Simulation) -> Simulation:
    """Without the entries that are not worth their penalty, if a new fit confirms that."""
    entries, penalty = simulation.map.entries, term_penalty(segments, simulation)
    if (linear := segments.linearise(simulation, entries)) is None:
        return simulation
    weights = simulation.map.weights * np.nan_to_num(linear.norms, posinf=0)
    inverse = np.linalg.inv(linear.gram + 1e-12 * np.eye(len(entries)))
    step, kept = np.zeros(len(entries)), np.ones(len(entries), dtype=bool)
    while kept.sum() > 1:
        losses = np.where(kept, (weights + step) ** 2 / np.abs(inverse.diagonal() + ~kept), np.inf)
        weakest = int(np.argmin(losses))
        if losses[weakest] > penalty / 2:
            break
        shares = inverse[:, weakest] / inverse[weakest, weakest]
        step -= shares * (weights + step)[weakest]
        inverse -= np.outer(shares, inverse[weakest])
        kept[weakest] = False
    if kept.all():
        return simulation
    moved = segments.stepped(simulation, linear._replace(start_step=0 * linear.start_step), step)
    smaller = DelayMap(
        segments.n, tuple(itertools.compress(entries, kept)), moved.map.weights[kept]
    )
    result = segments.refined(segments.simulate(smaller, segments.starts(moved.series)), 4)
    return result if result.cost < simulation.cost + penalty * (~kept).sum() else simulation
