"""Fits lifted linear models, and chooses among them by cross-validated multi-step error."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from koopman_gym.errors import InputError, unknown
from koopman_gym.identification.library import MAX_TERMS, Library
from koopman_gym.identification.lifted_model import Dictionary, LiftedModel
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.model import described, horizon_for, prediction_error
from koopman_gym.identification.sparse import triangle
from koopman_gym.values import Array

DEFAULT_SIZE = 100

_DEGREES, _CENTRES, _DELAYS = (1, 2, 3, 4), (20, 60), (0, 1, 3, 8)
_PENALTIES = (0.0, 1e-8, 1e-5, 1e-3)
_FOLDS, _SEARCH_STEPS, _NUMBERS_AT_ONCE = 3, 12_000, 4_000_000
_AS_GOOD, _EXACT = 1.02, 1e-6  # A smaller model wins if its error is within these of the best.


@dataclass(frozen=True, eq=False)
class Choice:
    dictionary: Dictionary
    regularisation: float = 0.0
    relift: bool = False


def plain_dictionary(data: Measurements) -> Dictionary:
    """The state alone, for DMD."""
    n = len(data.state_names)
    return Dictionary(np.zeros((0, n), dtype=np.int64), np.zeros((0, n)), data.spread, 0)


def fit_lifted(data: Measurements, choice: Choice, method: str) -> LiftedModel:
    R = _factor(data, choice.dictionary)
    return replace(
        _solve(data, choice.dictionary, R, choice.regularisation, method), relift=choice.relift
    )


def choose(
    data: Measurements,
    lifting: str | None,
    degree: int | None,
    delays: int | None,
    regularisation: float | None,
    max_size: int | None,
) -> tuple[Choice, Choice]:
    """The best choice among what the caller leaves open, and the best with no delays."""
    sample, horizon, m = data.thinned(_SEARCH_STEPS), horizon_for(data), len(data.input_names)
    spare = np.median(sample.episode_lengths) - horizon
    lags = [lag for lag in _DELAYS if lag <= spare / 2 or not lag] if delays is None else [delays]
    given = degree is not None or delays is not None
    limit = max_size or (MAX_TERMS if given else max(DEFAULT_SIZE, 2 * len(data.state_names)))
    everything = [
        replace(d, delays=lag) for d in _dictionaries(sample, lifting, degree) for lag in lags
    ]
    smallest = min(d.size(m) for d in everything)
    if smallest > limit:
        raise InputError(
            f"The smallest such lifting has {smallest:,} observables, past the limit of {limit:,}. "
            "Use fewer delays, a lower degree or a larger max_size."
        )
    fitting = [
        d
        for d in everything
        if d.size(m) <= limit and len(sample.runs(d.delays + 1)) > 1.5 * (d.size(m) + m)
    ]
    if not fitting:
        raise InputError(
            f"Too few samples, or too short episodes, for {smallest:,} observables. Record more, "
            "or use fewer delays or a lower degree."
        )
    penalties = _PENALTIES if regularisation is None else (regularisation,)
    scored = list(_cross_validated(sample, fitting, penalties, horizon))

    def best(entries: list[tuple[float, Choice]]) -> Choice:
        good = _AS_GOOD * min(error for error, _ in entries) + _EXACT
        return min(
            (c.dictionary.size(m), c.relift, e, i, c)
            for i, (e, c) in enumerate(entries)
            if e <= good
        )[-1]

    winner, undelayed = best(scored), [entry for entry in scored if not entry[1].dictionary.delays]
    without = replace(winner, dictionary=replace(winner.dictionary, delays=0))
    return winner, best(undelayed) if undelayed else without


def _dictionaries(
    data: Measurements, lifting: str | None, degree: int | None
) -> Iterator[Dictionary]:
    if lifting not in (None, "polynomial", "rbf"):
        raise InputError(unknown("lifting", lifting, ["polynomial", "rbf"]))
    plain, n = plain_dictionary(data), len(data.state_names)

    def polynomial(order: int) -> Dictionary:
        powers = Library.polynomial(data.state_names, order).powers
        return replace(plain, powers=np.vstack([powers[n + 1 :], powers[:1]]))

    if lifting != "rbf":
        orders = [d for d in _DEGREES if math.comb(n + d, d) <= MAX_TERMS]
        yield from map(polynomial, orders if degree is None else [degree])
    if lifting == "rbf" or (lifting is None and degree is None):
        for count in _CENTRES:
            centres, gap = spread_points(data.states / data.spread, count)
            yield replace(
                polynomial(degree or 1), centres=centres * data.spread, width=2 * gap * data.spread
            )


def spread_points(points: Array, count: int) -> tuple[Array, float]:
    """Points that cover the others, each as far as can be from those before; and the last gap."""
    chosen, distances = [], np.linalg.norm(points - points.mean(axis=0), axis=1)
    for _ in range(count):
        chosen.append(points[np.argmax(distances)])
        distances = np.minimum(distances, np.linalg.norm(points - chosen[-1], axis=1))
    return np.array(chosen), max(float(distances.max()), 1e-3)


def _cross_validated(
    data: Measurements, dictionaries: list[Dictionary], penalties: Sequence[float], horizon: int
) -> Iterator[tuple[float, Choice]]:
    folds = [data.split(fold, _FOLDS)[1] for fold in range(_FOLDS)]
    history = 1 + max(dictionary.delays for dictionary in dictionaries)  # The same windows for all
    for dictionary in dictionaries:
        factors = [_factor(fold, dictionary) for fold in folds]
        others = [triangle(np.vstack(factors[:i] + factors[i + 1 :])) for i in range(_FOLDS)]
        nonlinear = len(dictionary.powers) + len(dictionary.centres) > 1
        for penalty in penalties:
            models = [_solve(data, dictionary, R, penalty, "edmd") for R in others]
            for relift in (False, True)[: 1 + nonlinear]:
                errors = [
                    prediction_error(
                        replace(model, relift=relift), fold, horizon, history, data.spread
                    )
                    for model, fold in zip(models, folds, strict=True)
                ]
                yield float(np.mean(errors)), Choice(dictionary, penalty, relift)


def _factor(data: Measurements, dictionary: Dictionary) -> Array:
    """The triangular factor of the rows [z, u, the part of the next z that is not a mere shift]."""
    m, delays = len(data.input_names), dictionary.delays
    width = dictionary.size(m) + m + replace(dictionary, delays=0).size(m)
    firsts, R, count = data.runs(delays + 1), np.zeros((width, width)), _NUMBERS_AT_ONCE // width
    for start in range(0, len(firsts), count):
        rows = firsts[start : start + count, None] + np.arange(delays + 1)
        z, now = dictionary(data.states[rows], data.inputs[rows[:, :-1]]), rows[:, -1]
        R = triangle(np.hstack([z, data.inputs[now], dictionary.of_state(data.states[now + 1])]), R)
    if not np.isfinite(R).all():
        raise InputError("The lifted data overflow. Use a lower degree, or change the units.")
    return R


def _solve(
    data: Measurements, dictionary: Dictionary, R: Array, penalty: float, method: str
) -> LiftedModel:
    n, m = len(data.state_names), len(data.input_names)
    p, delays = dictionary.size(m), dictionary.delays
    norms = np.maximum(np.linalg.norm(R[:, : p + m], axis=0), 1e-300)
    U, sizes, Vt = np.linalg.svd(R[: p + m, : p + m] / norms)
    gains = np.where(sizes > 1e-11 * sizes[0], sizes / (sizes**2 + penalty + 1e-300), 0)
    fitted = (((Vt.T * gains) @ (U.T @ R[: p + m, p + m :])) / norms[:, None]).T
    # Delayed states and inputs each move back one place.
    first, middle = len(fitted), len(fitted) + delays * n
    sources = [
        *[*range(n), *range(first, middle)][: delays * n],
        *[*range(p, p + m), *range(middle, p)][: delays * m],
    ]
    rows = np.vstack([fitted, np.eye(p + m)[sources]])
    return LiftedModel(
        **described(data, method),
        discrete=True,
        dictionary=dictionary,
        K=rows[:, :p],
        B=rows[:, p:],
        regularisation=penalty,
    )
