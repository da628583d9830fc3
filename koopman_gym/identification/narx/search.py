"""Candidates that are fitted by simulation: linear maps, and the nonlinear ones that they grow."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from koopman_gym.identification.narx.delay_map import DelayMap
from koopman_gym.identification.narx.growth import SEARCH_STEPS, Setting, Simulated
from koopman_gym.identification.narx.linear import Shape, linear_maps
from koopman_gym.identification.narx.pool import sample_of

_SIMPLER = 1.1  # A higher order has to divide the held-out error by this.
_PATIENCE = 4  # Rounds in which the held-out error does not fall by this share:
_PROGRESS = 0.03
_BEHIND = 1.3  # A path ends where its error is this many times another's, after as many rounds.
_MOST_COLUMNS = 4  # Of a plant that is tried with hidden states


def simulated_candidates(setting: Setting, hidden: bool) -> Iterator[tuple[Simulated, float]]:
    """Ever larger models of the judge's training data, each with its held-out error."""
    judge, training = setting.judge, setting.judge.training
    sample = training.thinned(SEARCH_STEPS, setting.length)
    maps = linear_maps(judge.data, sample, setting.length, setting.history, setting.lead)
    linear = [Simulated(setting, training, shape, found, found) for shape, found in maps]
    errors = {fit: judge.error(fit(training)) for fit in linear}
    yield from errors.items()
    if not linear or setting.degree == 1:
        return
    simplest = next(fit for fit in linear if errors[fit] <= _SIMPLER * min(errors.values()))
    # A nonlinear plant's best linear model can have the wrong order, and a false dead time.
    second, third = (min(linear, key=lambda fit: abs(fit.shape.order - o)) for o in (2.1, 2.9))
    seeds = list(dict.fromkeys([second, simplest, third]))[:2]
    if hidden and judge.data.input_names and judge.data.table.shape[1] <= _MOST_COLUMNS:
        seeds += _with_hidden_states(second)
    pace: list[float] = []
    for seed in seeds:
        lowest = [judge.error(seed(training))]
        for fit in seed.grown(training):
            error = judge.error(fit(training))
            yield fit, error
            lowest.append(min(error, lowest[-1]))
            if _is_hopeless(lowest, pace):
                break
        pace = pace or lowest


def _is_hopeless(lowest: list[float], pace: list[float]) -> bool:
    """From a path's lowest error after each round, and the first path's."""
    is_stuck = len(lowest) > _PATIENCE and lowest[-1] > (1 - _PROGRESS) * lowest[-1 - _PATIENCE]
    is_behind = bool(pace) and len(lowest) > 3 and lowest[-1] > _BEHIND * pace[: len(lowest)][-1]
    return is_stuck or is_behind


def _with_hidden_states(linear: Simulated) -> Iterator[Simulated]:
    """The map with one of its poles moved into a lag of each input.

    Delays stand in for a state only while the outputs follow it. They cannot for the upper of two
    tanks once either overflows, or for any actuator that saturates behind its own lag.
    """
    data, (order, dead_time, _) = linear.setting.judge.data, linear.shape
    poles = linear.map.poles(data.table.mean(axis=0))
    lags = np.abs(poles[(np.abs(poles.imag) < 1.5 * (1 - poles.real)) & (poles.real > 0)])
    if order < 2 or not len(lags):
        return
    setting = replace(linear.setting, pole=float(lags.min()))
    assert setting.pole is not None
    n, m, training = len(data.state_names), len(data.input_names), setting.judge.training
    # As inputs, the hidden states have the columns that they will have as outputs.
    whole, sample = (
        replace(records, inputs=setting.with_hidden(records).states[:, n:])
        for records in (data, training.thinned(SEARCH_STEPS, setting.length))
    )
    found = dict(linear_maps(whole, sample, setting.length, order - 1, lead=False))
    if (outputs := found.get(Shape(order - 1, 0))) is None:
        return
    entries, weights = list(outputs.entries), outputs.weights.tolist()
    for column in range(n, n + m):
        own, fed = sample_of(setting.data, column), sample_of(setting.data, column + m, dead_time)
        entries += [(column, ()), (column, (own,)), (column, (fed,))]
        weights += [(1 - setting.pole) * w for w in (fed.offset - own.offset, -1, 1)]
    guess = DelayMap(n + m, tuple(entries), np.array(weights))
    segments = setting.segments(training, guess.lags)
    seed = segments.refined(segments.settled(guess), 15).map
    yield Simulated(setting, training, Shape(order - 1, dead_time), seed, seed)
