"""Whether an input acts within its own sample, or only seems to because it follows the output."""

from typing import NamedTuple

import numpy as np

from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.narx.one_step import (
    arx_fitter,
    changes,
    factor_of,
    linear_terms,
    pilot_order,
    solve,
)
from koopman_gym.values import Array, Mask

_STEPS = 10_000
_TELLING = 0.02  # The share of a squared residual that some terms must explain, to matter
_CHANCE = 20  # Each term explains less than this over the number of samples, by chance.
_MIRRORED = 0.5  # The share of an input that the states explain, under tight feedback
_EXACT = 1e-7  # In spreads
_FORESEEN = 0.05  # In spreads: a step's error, where the same sample's input is hardly needed


class Timing(NamedTuple):
    """`followers` are the inputs that may be computed from their own sample's output."""

    lead: bool = False
    followers: tuple[str, ...] = ()


def find_timing(data: Measurements) -> Timing:
    """Either way, a sample's input helps to predict its output. Feedback shows in the sign, which
    opposes the input's later effect; and in earlier outputs, which foretell the input."""
    n, m = len(data.state_names), len(data.input_names)
    sample, order = data.thinned(_STEPS), pilot_order(data)
    terms = linear_terms(data, order, lead=True)
    if not m or len(sample.runs(order + 1)) < 2 * len(terms):
        return Timing()
    R, count = factor_of(sample, [*terms, *changes(n)])
    latest, earlier = np.arange(1, m + 1), np.array([0, *range(m + 1, len(terms))])
    moves = R[:, -n:] / data.spread

    def helps(more: Array, fewer: Array, responses: Array) -> Mask:
        least = max(_TELLING, _CHANCE * (more.shape[1] - fewer.shape[1]) / count)
        return np.asarray(_left(more, responses) < (1 - least) * _left(fewer, responses))

    errors = np.sqrt(_left(R[:, earlier], moves) / count)
    helped = helps(R[:, :-n], R[:, earlier], moves) & (errors > _EXACT)
    if not helped.any():
        return Timing()
    effects = solve(R[:, :-n], moves)[latest] * helped
    sizes = np.abs(effects) * np.sqrt(_left(R[:, earlier], R[:, latest]))[:, None]
    j, i = np.unravel_index(np.argmax(sizes), sizes.shape)
    own_past = [0, *(k for k in earlier[1:] if terms[k][0].column >= n)]
    is_foretold = helps(R[:, earlier], R[:, own_past], R[:, latest])[j]
    opposes = effects[j, i] * _later_effects(data, sample, order)[j, i] < 0
    # Tight feedback leaves too little of the input free to show its later effect.
    is_mirror = explained_inputs(sample)[j] > _MIRRORED and (opposes or effects[j, i] < 0)
    if not (opposes or is_mirror):
        return Timing(lead=True)
    is_feedback = is_foretold or is_mirror or errors[i] < _FORESEEN
    return Timing(lead=not is_feedback, followers=(data.input_names[j],))


def explained_inputs(data: Measurements) -> Array:
    """(m,): the share of each input's variance that is a linear function of its sample's states."""
    x, u = data.states[data.steps], data.inputs[data.steps]
    x, u = x - x.mean(axis=0), u - u.mean(axis=0)
    return np.asarray(1 - _left(x, u) / (np.sum(u**2, axis=0) + 1e-300))


def _left(terms: Array, responses: Array) -> Array:
    return np.asarray(np.sum((responses - terms @ solve(terms, responses)) ** 2, axis=0))


def _later_effects(data: Measurements, sample: Measurements, order: int) -> Array:
    """(m, n): the mean response to a step in each input, over the samples that follow it."""
    n, m = len(data.state_names), len(data.input_names)
    inputs = np.zeros((m + 1, 2 * order, m))
    inputs[1:, order - 1 :] = np.diag(data.inputs.std(axis=0))[:, None]
    paths = arx_fitter(data, order, False)(sample).forecast(np.zeros((m + 1, order, n)), inputs)
    return np.asarray((paths[1:] - paths[0]).mean(axis=1))
