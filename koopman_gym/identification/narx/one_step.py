"""Maps fitted to each next sample by least squares. The linear one is ARX, the model to beat."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.model import Fitter
from koopman_gym.identification.narx.delay_map import DelayMap
from koopman_gym.identification.narx.model import NarxModel, exact_observer
from koopman_gym.identification.narx.pool import nonlinear_terms, samples_at
from koopman_gym.identification.regression import blockwise_r_factor, least_squares
from koopman_gym.identification.selection import simplest
from koopman_gym.identification.sparse import SparseRegression
from koopman_gym.identification.terms import Factor, Lags, Term, TermTable
from koopman_gym.identification.validation import Validator, longest_window, root_mean_square
from koopman_gym.values import Array

PILOT_STEPS = 10_000

_ORDERS = (2, 3, 4, 6, 8, 10, 14, 20, 30, 50)  # After the first
_MOST_TERMS = 200
_SAMPLES_A_TERM = 4
_SPARSE_STEPS = 4000
_PILOT_ORDER = 8


class Arx(NamedTuple):
    """The baseline: linear ARX of some order, with its error on each of a validator's folds."""

    order: int
    fit: Fitter
    errors: list[float]


def linear_terms(data: Measurements, order: int, lead: bool = False) -> list[Term]:
    """1, and the last `order` samples of every column, the latest first."""
    return [(), *((factor,) for lag in range(-lead, order) for factor in samples_at(data, lag))]


def changes(n: int) -> list[Term]:
    """What a map has to explain: each output's next value less its present one."""
    return [(Factor(i, lag=-1, order=1),) for i in range(n)]


def r_factor_of(data: Measurements, terms: Sequence[Term]) -> tuple[Array, int]:
    """The R factor of the terms' values at every step that has them, and how many."""
    lags, table = Lags.of(terms, data.n), TermTable.of(terms)
    rows = data.runs(lags.depth + 1 + lags.lead) + lags.depth
    return blockwise_r_factor(lambda k: table.at(data.table, k), rows, len(terms)), len(rows)


def fit_equations(data: Measurements, equations: Sequence[tuple[Term, ...]]) -> NarxModel:
    """With these terms for each output."""
    n, lists = len(equations), dict.fromkeys(equations)
    places = {term: place for place, term in enumerate(dict.fromkeys(itertools.chain(*lists)))}
    R, count = r_factor_of(data, [*places, *changes(n)])
    weights, kicks = dict[int, Array](), np.zeros(n)
    for own in lists:  # Outputs with the same terms are solved together.
        outputs = [i for i in range(n) if equations[i] == own]
        terms, responses = R[:, [places[term] for term in own]], R[:, -n:][:, outputs]
        solution = least_squares(terms, responses)
        weights |= dict(zip(outputs, solution.T, strict=True))
        kicks[outputs] = np.linalg.norm(responses - terms @ solution, axis=0) / max(count, 1) ** 0.5
    entries = tuple((i, term) for i in range(n) for term in equations[i])
    delay_map = DelayMap(n, entries, np.concatenate([weights[i] for i in range(n)]))
    return NarxModel.of(data, delay_map, exact_observer(data, delay_map.lags.outputs, kicks), 1)


def arx_fitter(data: Measurements, order: int, lead: bool) -> Callable[[Measurements], NarxModel]:
    equations = [tuple(linear_terms(data, order, lead))] * data.n
    return functools.cache(lambda records: fit_equations(records, equations))


def orders_for(training: Measurements, most: int) -> list[int]:
    """Those up to `most` that these data can support; always the first."""

    def is_supported(order: int) -> bool:
        room = min(_MOST_TERMS, len(training.runs(order)) / _SAMPLES_A_TERM)
        return bool(order * training.columns <= room)

    return [1, *(order for order in _ORDERS if order <= most and is_supported(order))]


def pilot_order(data: Measurements) -> int:
    return orders_for(data, min(longest_window(data)[0], _PILOT_ORDER))[-1]


def slowest_time(data: Measurements) -> float:
    """In steps: the longest time constant of a linear model, infinite if it is not stable."""
    sample = data.thinned(PILOT_STEPS)
    radius = np.abs(arx_fitter(data, pilot_order(data), False)(sample).spectrum[0])
    return float(-1 / np.log(max(radius, 1e-9))) if radius < 1 else np.inf


def best_arx(validator: Validator, lead: bool, most: int | None = None) -> Arx:
    tried = []
    for order in orders_for(validator.training, min(validator.history, most or validator.history)):
        fit = arx_fitter(validator.data, order, lead)
        tried.append(Arx(order, fit, list(validator.errors(fit))))
    # The model to beat gives up less for simplicity than its rivals do.
    return simplest(tried, [root_mean_square(arx.errors) for arx in tried], 1.01, floor=1e-8)


def sparse_fitter(data: Measurements, terms: Sequence[Term], kept: int = 0) -> Fitter:
    """With the first `kept` terms, and those others that explain more than chance would."""
    n = data.n
    lags = Lags.of(terms, n)
    rows = data.runs(lags.depth + 1 + lags.lead) + lags.depth
    values = TermTable.of([*terms, *changes(n)]).at(data.table, rows)
    given, values = values[:, :kept], values[:, kept:]
    if kept:
        values = values - given @ least_squares(given, values)
    degrees = np.array([sum(1 + (f.shape != "plain") for f in term) for term in terms[kept:]])
    equations = []
    for i in range(n):
        chosen = SparseRegression(values[:, :-n], values[:, i - n], degrees, 1e-8).select()
        equations.append((*terms[:kept], *(terms[kept + j] for j in chosen)) or ((),))
    return functools.cache(lambda records: fit_equations(records, equations))


def one_step_fits(
    validator: Validator, arx_order: int, lead: bool, delays: int | None, degree: int | None
) -> Iterator[Fitter]:
    """One-step fits suit exact sensors, chaos and closed loops; simulation suits the rest."""
    data, sample = validator.data, validator.training.thinned(_SPARSE_STEPS)
    room = min(_MOST_TERMS, len(sample.steps) // 5)
    deepest = min(validator.history, 3 if delays is None else delays + 1)
    for order in dict.fromkeys([min(2, deepest), deepest]):
        lags = [*range(order), -1] if lead else range(order)
        samples = [factor for lag in lags for factor in samples_at(data, lag)]
        if not (pool := nonlinear_terms(data, samples, [], degree, room - len(samples))):
            continue
        yield sparse_fitter(sample, [*linear_terms(data, order, lead), *pool])
        if order == deepest and arx_order > order:
            linear = linear_terms(data, arx_order, lead)
            yield sparse_fitter(sample, [*linear, *pool], kept=len(linear))
