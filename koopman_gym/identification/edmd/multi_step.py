"""Better rows for the state of a lifted model: refitted over many steps, or averaged over models.

Least squares makes each next step right. Noise and missing terms then bias what adds up over many.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from koopman_gym.identification.edmd.model import LiftedModel
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.narx.delay_map import DelayMap
from koopman_gym.identification.narx.output_error import Segments
from koopman_gym.identification.terms import Factor, Term
from koopman_gym.values import Array

SAMPLE_STEPS = 12_000

_MOST_WEIGHTS = 700
_ITERATIONS = 2
_DAMPING = 1e-3  # With so few steps, this keeps near least squares where the data say little.


def can_be_refitted(model: LiftedModel) -> bool:
    """Whether those rows alone decide its predictions, through monomials, and are not too long."""
    is_lifted = len(model.dictionary.powers) > 1
    weights = len(model.states) * (len(model.K) + model.N.shape[1])
    is_polynomial = not len(model.dictionary.centres)
    return is_polynomial and (model.relift or not is_lifted) and weights <= _MOST_WEIGHTS


def refitted(model: LiftedModel, data: Measurements, horizon: int) -> LiftedModel:
    rows, n = _state_rows(model), len(model.states)
    own = np.eye(*rows.shape)  # A map's weights are those of each step's change.
    entries = tuple((i, term) for i in range(n) for term in _terms(model))
    delay_map = DelayMap(n, entries, (rows - own).ravel())
    sample = data.thinned(SAMPLE_STEPS)
    segments = Segments(sample, delay_map.lags, horizon, data.spread, fits_starts=False)
    start = segments.simulate(delay_map, segments.starts(segments.measured))
    weights = segments.refined(start, _ITERATIONS, _DAMPING).map.weights
    return _with_state_rows(model, own + weights.reshape(n, -1))


def averaged(whole: LiftedModel, parts: Sequence[LiftedModel]) -> LiftedModel:
    """The mean of several models, in one that has all their terms."""
    places = {term: place for place, term in enumerate(_terms(whole))}
    rows = np.zeros_like(_state_rows(whole))
    for part in parts:
        rows[:, [places[term] for term in _terms(part)]] += _state_rows(part) / len(parts)
    return _with_state_rows(whole, rows)


def _state_rows(model: LiftedModel) -> Array:
    return np.hstack([model.K, model.B, model.N])[: len(model.states)]


def _with_state_rows(model: LiftedModel, rows: Array) -> LiftedModel:
    (p, m), others = model.B.shape, np.hstack([model.K, model.B, model.N])[len(rows) :]
    K, B, N = np.hsplit(np.vstack([rows, others]), [p, p + m])
    return replace(model, K=K, B=B, N=N)


def _terms(model: LiftedModel) -> list[Term]:
    """z, u and w."""
    n, m, dictionary = len(model.states), len(model.inputs), model.dictionary
    states, inputs, lags = range(n), range(n, n + m), range(1, dictionary.delays + 1)
    return [
        *((Factor(column),) for column in states),
        *(tuple(map(Factor, np.repeat(states, row).tolist())) for row in dictionary.powers),
        *((Factor(column, lag),) for group in (states, inputs) for lag in lags for column in group),
        *((Factor(column),) for column in inputs),
        *model.product_terms,
    ]
