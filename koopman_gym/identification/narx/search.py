"""Candidates that are fitted by simulation: linear maps, and the nonlinear ones that they grow."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from koopman_gym.identification.narx.delay_map import DelayMap
from koopman_gym.identification.narx.growth import SEARCH_STEPS, OutputErrorFitter, SearchSpace
from koopman_gym.identification.narx.linear import Structure, linear_maps
from koopman_gym.identification.narx.pool import sample_of
from koopman_gym.identification.selection import simplest

_SIMPLER = 1.1  # A higher order has to divide the held-out error by this.
_PATIENCE = 4  # Rounds in which the held-out error does not fall by this share:
_PROGRESS = 0.03
_BEHIND = 1.3  # A path ends where its error is this many times another's, after as many rounds.
_MOST_COLUMNS = 4  # Of a plant that is tried with hidden states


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
