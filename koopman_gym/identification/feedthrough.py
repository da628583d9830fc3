"""Whether an input acts within its own sample, or only seems to because it follows the output."""

from typing import NamedTuple

import numpy as np
import scipy.special

from koopman_gym.identification.measurements import Indices, Measurements
from koopman_gym.identification.narx.one_step import (
    PILOT_STEPS,
    arx_fitter,
    changes,
    linear_terms,
    pilot_order,
    r_factor_of,
)
from koopman_gym.identification.regression import least_squares, low_passed
from koopman_gym.identification.terms import Factor
from koopman_gym.values import Array, Mask

_LEAST_SHARE = 0.02  # The share of a squared residual that some terms must explain, to matter
_UNLIKELY = 1e-6  # The chance that they seem to
_ROWS_FOR_MEMORY = 100  # For each input
_JUMP = 10  # Times the median miss
_INLIER_SHARE = 0.8  # Of a squared residual: what the outputs have to leave, between jumps
_LEAST_NOISE, _MOST_NOISE = 1e-3, 0.2  # In spreads: what a sensor's noise lies between
_MOSTLY = 0.5
_BUILT_UP = 1.1  # Times an input's effect within its own sample
TIGHT = 0.98  # The share of an input that the states explain, under tight feedback
_EXACT = 1e-7  # In spreads
_MEMORIES = (0.0, 0.7, 0.9, 0.97, 0.99)  # The poles of filters


class Timing(NamedTuple):
    """`followers` are the inputs that may be computed from their own sample's output. `is_closed`
    says that some input follows the outputs, of that sample or of earlier ones."""

    lead: bool = False
    followers: tuple[str, ...] = ()
    is_closed: bool = False


def find_timing(data: Measurements) -> Timing:
    """Either way, a sample's input helps to predict its output. Feedback shows in earlier outputs,
    which predict the input; and in the sign, which opposes the input's later effect."""
    n, m = data.n, data.m
    sample, order = data.thinned(PILOT_STEPS), pilot_order(data)
    terms = linear_terms(data, order, lead=True)
    if not m or len(sample.runs(order + 1)) < 2 * len(terms):
        return Timing()
    R, count = r_factor_of(sample, [*terms, *changes(n)])
    latest, earlier = np.arange(1, m + 1), np.array([0, *range(m + 1, len(terms))])
    moves = R[:, -n:] / data.spread
    is_predicted, is_coloured = _predicted_by_outputs(sample, order)
    left = _residual(R[:, earlier], moves)
    helped = _helps(R[:, :-n], R[:, earlier], moves, count) & (left > count * _EXACT**2)
    is_closed = bool(is_predicted.any())
    if not helped.any():
        return Timing(is_closed=is_closed)
    effects = least_squares(R[:, :-n], moves)[latest] * helped
    innovations = _residual(R[:, earlier], R[:, latest])
    sizes = np.abs(effects) * np.sqrt(innovations)[:, None]
    j, i = np.unravel_index(np.argmax(sizes), sizes.shape)
    later, at_once = (_step_responses(sample, order, lead)[j, :, i] for lead in (False, True))
    opposes = effects[j, i] * later.mean() < 0
    explained = explained_inputs(sample)[j]
    feedback = Timing(followers=(data.input_names[j],), is_closed=True)
    # Tight feedback leaves too little of the input free to show its later effect.
    if 1 - explained < _EXACT:
        return feedback
    if is_predicted[j] and (opposes or explained > _MOSTLY):
        return feedback
    if held_inputs(sample)[j]:  # It stands still while the outputs move.
        return Timing(lead=True, is_closed=is_closed)
    # Nor does an input bear a trace of the output if it is far less predictable.
    levels = r_factor_of(sample, [*terms, (Factor(int(i), lag=-1),)])[0]
    own, theirs = (_explained_share(levels, earlier, column, count) for column in (latest[j], -1))
    is_white = own < explained * theirs / 4 and theirs > 4 * len(earlier) / count
    # Read backwards, a controller leaves nothing, or its set point. Neither is like sensor noise.
    noise = np.sqrt(_residual(R[:, :-n], moves)[i] / count)
    builds_up = at_once[1:].mean() / at_once[0] > _BUILT_UP
    looks_open_loop = explained < TIGHT and (is_white or not opposes)
    if builds_up or looks_open_loop:
        doubted = feedback.followers if noise < _LEAST_NOISE else ()
        return Timing(lead=True, followers=doubted, is_closed=is_closed)
    if is_coloured[i] or (noise > _MOST_NOISE and explained > _MOSTLY):
        return feedback
    return Timing(lead=True, followers=feedback.followers)


def _predicted_by_outputs(data: Measurements, order: int) -> tuple[Mask, Mask]:
    """Whether earlier outputs help to predict each input (m,), beyond what earlier inputs do; and
    whether they explain most of what all the inputs so far leave of each output (n,).

    Even in open loop, the outputs remember the inputs for long and bend them. So the inputs are
    given that memory, and those powers, too.
    """
    rows = data.runs(order + 1)[:, None] + np.arange(order + 1)
    x, u = ((a - a.mean(axis=0)) / (a.std(axis=0) + 1e-300) for a in (data.states, data.inputs))
    past, now = rows[:, :-1], rows[:, -1]
    outputs, powers = x[past].reshape(len(rows), -1), np.hstack([u, u**2, u**3])
    own = [np.ones((len(rows), 1)), u[past].reshape(len(rows), -1)]
    if len(rows) > _ROWS_FOR_MEMORY * u.shape[1]:
        own += [u[past - order].reshape(len(rows), -1)]
        own += [low_passed(powers, pole)[now] for pole in _MEMORIES]
    earlier, so_far = np.hstack(own), np.hstack([*own, powers[now]])
    everything = np.hstack([earlier, outputs])
    helped = _helps(everything, earlier, u[now], len(rows) - earlier.shape[1])
    has_jumps = ~_inliers(u[now] - everything @ least_squares(everything, u[now])).all(axis=0)
    for j in np.flatnonzero(has_jumps & ~helped & ~held_inputs(data)):
        helped[j] = _helps_between_jumps(everything, earlier, u[now][:, [j]])
    return (
        helped & (_residual(earlier, u[now]) > len(rows) * _EXACT),
        _residual(np.hstack([so_far, outputs]), x[now]) < _MOSTLY * _residual(so_far, x[now]),
    )


def _helps_between_jumps(more: Array, fewer: Array, response: Array) -> bool:
    """The jumps of a set point can dwarf all else that a controller does."""
    inliers = np.ones(len(response), dtype=bool)
    for _ in range(3):
        inliers = _inliers(response - more @ least_squares(more[inliers], response[inliers]))[:, 0]
    left, without = (_residual(terms[inliers], response[inliers])[0] for terms in (more, fewer))
    is_enough = inliers.sum() > 10 * more.shape[1] and without > inliers.sum() * _EXACT**2
    return bool(is_enough and left < _INLIER_SHARE * without)


def _inliers(misses: Array) -> Mask:
    return np.asarray(np.abs(misses) <= _JUMP * np.median(np.abs(misses), axis=0))


def _explained_share(R: Array, earlier: Indices, column: int, count: int) -> float:
    """The share of a column's variance that these earlier ones explain, beyond chance."""
    left, whole = (_residual(R[:, known], R[:, [column]])[0] for known in (earlier, [0]))
    return float(1 - left / (whole + 1e-300) - len(earlier) / count)


def _helps(more: Array, fewer: Array, responses: Array, count: int) -> Mask:
    """Whether the further terms explain more of each response than chance would."""
    by_chance = scipy.special.chdtri(more.shape[1] - fewer.shape[1], _UNLIKELY) / count
    share = 1 - max(_LEAST_SHARE, by_chance)
    return np.asarray(_residual(more, responses) < share * _residual(fewer, responses))


def held_inputs(data: Measurements) -> Mask:
    """(m,): whether each input mostly stays as it is from one sample to the next."""
    return np.asarray(np.mean(data.inputs[data.steps + 1] == data.inputs[data.steps], 0) > _MOSTLY)


def explained_inputs(data: Measurements) -> Array:
    """(m,): the share of each input's variance that is a linear function of its sample's states."""
    x, u = data.states[data.steps], data.inputs[data.steps]
    x, u = x - x.mean(axis=0), u - u.mean(axis=0)
    return np.asarray(1 - _residual(x, u) / (np.sum(u**2, axis=0) + 1e-300))


def _residual(terms: Array, responses: Array) -> Array:
    """The sum of squares that least squares leaves of each response."""
    return np.asarray(np.sum((responses - terms @ least_squares(terms, responses)) ** 2, axis=0))


def _step_responses(data: Measurements, order: int, lead: bool) -> Array:
    """(m, samples, n): a linear model's responses to a step in each input, from the first sample
    that it lets the input act on."""
    n, m = data.n, data.m
    inputs = np.zeros((m + 1, 2 * order + 1, m))
    inputs[1:, order - 1 + lead :] = np.diag(data.inputs.std(axis=0))[:, None]
    paths = arx_fitter(data, order, lead)(data).forecast(np.zeros((m + 1, order, n)), inputs)
    return np.asarray(paths[1:] - paths[0])
