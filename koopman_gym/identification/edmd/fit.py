"""Fits a lifted linear model by least squares, for given settings.

Least squares makes each next step right. Noise and missing terms then bias what adds up over many,
so the state's rows can also be refitted over many steps, or averaged over models.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.identification.edmd.lifting import Dictionary, plain_dictionary
from koopman_gym.identification.edmd.model import LiftedModel
from koopman_gym.identification.measurements import Indices, Measurements
from koopman_gym.identification.model import described
from koopman_gym.identification.narx.delay_map import DelayMap
from koopman_gym.identification.narx.output_error import Segments
from koopman_gym.identification.regression import blockwise_r_factor, least_squares
from koopman_gym.identification.terms import Factor, Lags, Term, TermTable
from koopman_gym.values import Array

SAMPLE_STEPS = 12_000

_MOST_WEIGHTS = 700
_ITERATIONS = 2
_DAMPING = 1e-3  # With so few steps, this keeps near least squares where the data say little.


@dataclass(frozen=True, eq=False)
class Settings:
    """All that decides a fit. With `refit_steps`, the state's rows are refitted to their error
    over so many steps. With `parts`, they are the mean of theirs."""

    dictionary: Dictionary
    products: tuple[Term, ...] = ()
    regularisation: float = 0.0
    relift: bool = False
    refit_steps: int = 0
    parts: tuple["Settings", ...] = ()

    def size(self, m: int) -> int:
        return self.dictionary.size(m) + len(self.products)

    @property
    def is_lifted(self) -> bool:
        return len(self.dictionary.powers) + len(self.dictionary.centres) > 1


def fit_dmd(data: Measurements) -> LiftedModel:
    return replace(fit_lifted(data, Settings(plain_dictionary(data))), method="dmd")


def fit_lifted(data: Measurements, settings: Settings) -> LiftedModel:
    model = solved(data, settings, lifted_r_factor(data, settings))
    if settings.parts:
        return averaged(model, [fit_lifted(data, part) for part in settings.parts])
    return refitted(model, data, settings.refit_steps) if settings.refit_steps else model


def lifted_r_factor(data: Measurements, settings: Settings) -> Array:
    """The R factor of rows [z, u, w, the part of the next z that is not a mere shift]."""
    dictionary, table = settings.dictionary, TermTable.of(settings.products)
    m, delays = data.m, dictionary.delays
    width = settings.size(m) + m + replace(dictionary, delays=0).size(m)
    firsts = data.runs(delays + 1 + Lags.of(settings.products, data.n).lead)

    def values_at(now: Indices) -> Array:
        rows = now[:, None] + np.arange(-delays, 1)
        z = dictionary(data.states[rows], data.inputs[rows[:, :-1]])
        following = dictionary.of_state(data.states[now + 1])
        return np.hstack([z, data.inputs[now], table.at(data.table, now), following])

    R = blockwise_r_factor(values_at, firsts + delays, width)
    if not np.isfinite(R).all():
        raise InputError("The lifted data overflow. Use a lower degree, or change the units.")
    return R


def solved(data: Measurements, settings: Settings, R: Array) -> LiftedModel:
    """From a `lifted_r_factor`."""
    n, m, dictionary = data.n, data.m, settings.dictionary
    p, width, delays = dictionary.size(m), settings.size(m) + m, dictionary.delays
    # Delayed states and inputs each move back one place.
    first = len(R) - width
    middle = first + delays * n
    sources = [
        *[*range(n), *range(first, middle)][: delays * n],
        *[*range(p, p + m), *range(middle, p)][: delays * m],
    ]
    penalty = settings.regularisation
    fitted = least_squares(R[:width, :width], R[:width, width:], penalty, cutoff=1e-11).T
    K, B, N = np.hsplit(np.vstack([fitted, np.eye(width)[sources]]), [p, p + m])
    return LiftedModel(
        **described(data, "edmd"),
        discrete=True,
        dictionary=dictionary,
        K=K,
        B=B,
        N=N,
        product_terms=settings.products,
        regularisation=penalty,
        relift=settings.relift,
    )


def can_be_refitted(model: LiftedModel) -> bool:
    """Whether the state's rows alone decide its predictions, through monomials, and are short."""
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
