"""Chooses among lifted linear models by cross-validated multi-step error."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from koopman_gym.errors import InputError, unknown
from koopman_gym.identification.judging import Fitter, Judge
from koopman_gym.identification.library import MAX_TERMS, Library
from koopman_gym.identification.lifted_fit import (
    Choice,
    factor_of,
    fit_lifted,
    plain_dictionary,
    solutions,
)
from koopman_gym.identification.lifted_model import Dictionary, LiftedModel
from koopman_gym.identification.narx.model import exact_observer
from koopman_gym.identification.narx.pool import sample_of
from koopman_gym.identification.narx.terms import Factor, Lags, Term
from koopman_gym.identification.polishing import blended, can_be_polished, polished
from koopman_gym.identification.sparse import triangle
from koopman_gym.logs.measurements import Measurements
from koopman_gym.values import Array

DEFAULT_SIZE = 100

_MOST_PRODUCTS = 500
_DEGREES = (1, 2, 3, 4)
_PRODUCT_DEGREES = (2, 3)
_CENTRES = (20, 60)
_DELAYS = (0, 1, 3, 8)
_PENALTIES = (0.0, 1e-8, 1e-5, 1e-3)
_FOLDS = 3
_SEARCH_STEPS = 12_000
_MEMORYLESS_STEPS = 50_000
_SCREENING_HORIZON = 50
_FINAL_HORIZON = 1000
_FINALISTS = 8
_BLENDED = 10
_ALIKE = 1.25  # Times the best error
_POLISHED = 4
_WITHIN_REACH = 1.5  # Times the best error; polishing seldom makes up more.
_AS_GOOD = 1.02  # A smaller model wins if its error is within this factor of the best,
_EXACT = 1e-6  # or within this much of it.


class _Scored(NamedTuple):
    """With the model that each fold's error is of."""

    error: float
    choice: Choice
    models: list[LiftedModel]


def fitters(judge: Judge, lead: bool, **options: Any) -> list[Fitter]:
    """Of the best choice, and then of the plainer models that it was meant to improve on."""
    best, undelayed = _choose(judge, lead, **options)
    choices = [best]
    if best.parts or best.polish_steps:
        choices.append(replace((*best.parts, best)[0], polish_steps=0))
    if not options.keys() & {"lifting", "degree", "delays"}:
        choices.append(Choice(plain_dictionary(judge.data), (), options.get("regularisation", 0)))
    first, *others = (_fitter(judge, choice, undelayed) for choice in choices)
    return [first, *map(judge.cheaply, others)]


def _fitter(judge: Judge, choice: Choice, undelayed: Choice) -> Fitter:
    @functools.cache
    def relifted_error() -> float:
        model = fit_lifted(judge.training, replace(choice, relift=True))
        return replace(judge, history=max(judge.history, model.history)).error(model)

    @functools.cache
    def fit(records: Measurements) -> LiftedModel:
        model = fit_lifted(records, choice)
        if choice.is_lifted and not choice.relift:
            model = replace(model, relifted_error=relifted_error())
        if not choice.dictionary.delays:
            return model
        return replace(model, memoryless=memoryless(), observer=observer(model.history))

    memoryless = functools.cache(
        lambda: fit_lifted(judge.data.thinned(_MEMORYLESS_STEPS), undelayed)
    )
    observer = functools.cache(lambda count: exact_observer(judge.data, count, judge.data.spread))
    return fit


def _choose(
    judge: Judge,
    lead: bool,
    lifting: str | None = None,
    degree: int | None = None,
    delays: int | None = None,
    regularisation: float | None = None,
    max_size: int | None = None,
    products: bool = True,
) -> tuple[Choice, Choice]:
    """The best choice among what the caller leaves open, and the best with no delays."""
    data, m = judge.data, len(judge.data.input_names)
    sample = judge.training.thinned(_SEARCH_STEPS, min(judge.horizon, _FINAL_HORIZON))
    lags = [lag for lag in _DELAYS if lag < judge.history] if delays is None else [delays]
    given = degree is not None or delays is not None
    limit = max_size or (MAX_TERMS if given else max(DEFAULT_SIZE, 2 * len(data.state_names)))
    inputs = range(len(data.state_names), data.table.shape[1])
    leading = tuple((Factor(column, lag=-1),) for column in inputs if lead and products)
    everything = [
        Choice(replace(dictionary, delays=lag), leading)
        for dictionary in _dictionaries(sample, lifting, degree)
        for lag in lags
    ]
    smallest = min(choice.dictionary.size(m) for choice in everything)
    if smallest > limit:
        raise InputError(
            f"The smallest such lifting has {smallest:,} observables, past the limit of {limit:,}. "
            "Use fewer delays, a lower degree or a larger max_size."
        )

    def fits(choice: Choice) -> bool:
        rows = len(sample.runs(choice.dictionary.delays + 1 + lead))
        is_small = (choice.size(m) if max_size else choice.dictionary.size(m)) <= limit
        return is_small and rows > 1.5 * (choice.size(m) + m)

    if not any(map(fits, everything)):
        raise InputError(
            f"Too few samples, or too short episodes, for {smallest:,} observables. Record more, "
            "or use fewer delays or a lower degree."
        )
    penalties = _PENALTIES if regularisation is None else (regularisation,)
    screening = replace(
        judge, horizon=min(judge.horizon, _SCREENING_HORIZON), history=1 + max(lags)
    )
    folds = [sample.split(fold, _FOLDS)[1] for fold in range(_FOLDS)]

    def scores(choices: Sequence[Choice]) -> list[_Scored]:
        return [s for c in choices if fits(c) for s in _validated(screening, folds, c, penalties)]

    scored = scores(everything)
    if m and products and lifting != "rbf" and min(entry.error for entry in scored) > _EXACT:
        scored += scores(list(_with_products(sample, leading, lags, degree)))
    scored += _polished_variants(screening, sample, scored)
    undelayed = [entry for entry in scored if not entry.choice.dictionary.delays]
    blends = [entry for entry in _blend(screening, sample, scored) if fits(entry.choice)]
    if judge.horizon > screening.horizon:
        longer = replace(screening, horizon=min(judge.horizon, _FINAL_HORIZON))
        scored, blends = (_finalists(longer, folds, entries) for entries in (scored, blends))
    # The best of many is partly the luckiest, and a blend is not, so it wins a tie.
    is_blend = blends and blends[0].error <= min(entry.error for entry in scored)
    winner = blends[0].choice if is_blend else _best(scored, m)
    present = tuple(term for term in winner.products if not Lags.of([term], inputs.start).depth)
    without = Choice(
        replace(winner.dictionary, delays=0), present, winner.regularisation, winner.relift
    )
    return winner, _best(undelayed, m) if undelayed else without


def _polished_variants(judge: Judge, sample: Measurements, scored: list[_Scored]) -> list[_Scored]:
    """Of the best few liftings, each with its best penalty."""
    ranked = sorted(scored, key=lambda entry: entry.error)
    # Over half the horizon there are more starts, and a fit is less often thrown by a new one.
    steps = judge.horizon // 2
    if ranked[0].error < _EXACT or steps < 2:
        return []
    liftings: dict[Dictionary, _Scored] = {}
    for entry in ranked:
        if can_be_polished(entry.models[0]) and entry.error < _WITHIN_REACH * ranked[0].error:
            liftings.setdefault(entry.choice.dictionary, entry)
    rests, folds = zip(*(sample.split(fold, _FOLDS) for fold in range(_FOLDS)), strict=True)
    variants = []
    for entry in list(liftings.values())[:_POLISHED]:
        models = [polished(*pair, steps) for pair in zip(entry.models, rests, strict=True)]
        choice = replace(entry.choice, polish_steps=steps)
        variants.append(_Scored(_mean_error(judge, models, folds), choice, models))
    return variants


def _blend(judge: Judge, sample: Measurements, scored: list[_Scored]) -> Iterator[_Scored]:
    """The mean of the models that predict about as well as the best. Their errors partly cancel."""
    ranked = sorted(scored, key=lambda entry: entry.error)
    alike: dict[tuple[Dictionary, int], _Scored] = {}
    for entry in ranked:
        if can_be_polished(entry.models[0]) and _EXACT < entry.error < _ALIKE * ranked[0].error:
            alike.setdefault((entry.choice.dictionary, entry.choice.polish_steps), entry)
    entries = list(alike.values())[:_BLENDED]
    parts = tuple(entry.choice for entry in entries)
    if len(parts) < 2:
        return
    widest = max((part.dictionary for part in parts), key=lambda found: len(found.powers))
    dictionary = replace(widest, delays=max(part.dictionary.delays for part in parts))
    products = tuple(dict.fromkeys(term for part in parts for term in part.products))
    whole = Choice(dictionary, products, parts[0].regularisation, len(widest.powers) > 1)
    rests, folds = zip(*(sample.split(fold, _FOLDS) for fold in range(_FOLDS)), strict=True)
    models = [
        blended(fit_lifted(rest, whole), [entry.models[fold] for entry in entries])
        for fold, rest in enumerate(rests)
    ]
    yield _Scored(_mean_error(judge, models, folds), replace(whole, parts=parts), models)


def _finalists(judge: Judge, folds: list[Measurements], scored: list[_Scored]) -> list[_Scored]:
    """The best over a few steps, judged over many as well. Some that are linear in the state stay
    in the running, as all the others may be unstable."""
    ranked = sorted(scored, key=lambda entry: entry.error)
    linear = [entry for entry in ranked[_FINALISTS:] if entry.models[0].is_linear]
    return [
        entry._replace(error=math.sqrt(entry.error * _mean_error(judge, entry.models, folds)))
        for entry in ranked[:_FINALISTS] + linear[: _FINALISTS // 4]
    ]


def _best(scored: list[_Scored], m: int) -> Choice:
    good = _AS_GOOD * min(entry.error for entry in scored) + _EXACT
    rivals = [entry for entry in scored if entry.error <= good]
    return min(rivals, key=lambda e: (e.choice.size(m), e.choice.relift, e.error)).choice


def _with_products(
    data: Measurements, leading: tuple[Term, ...], lags: Sequence[int], degree: int | None
) -> Iterator[Choice]:
    """Monomials of each sample's inputs; of each whole sample; and of all the samples together."""
    n, columns = len(data.state_names), data.table.shape[1]
    for delays, order in itertools.product(lags, _PRODUCT_DEGREES if degree is None else [degree]):
        samples = [
            [sample_of(data, column, lag) for column in range(n * (lag < 0), columns)]
            for lag in range(-bool(leading), delays + 1)
        ]
        inputs = [[factor for factor in sample if factor.column >= n] for sample in samples]
        together = [list(itertools.chain(*samples))]
        families = [(inputs, degree or 1), (samples, order), (together, order)]
        for groups, lifted in families[: 2 + (len(samples) > 1)]:
            if sum(math.comb(len(g) + order, order) - len(g) - 1 for g in groups) > _MOST_PRODUCTS:
                continue
            terms = [
                term
                for group, power in itertools.product(groups, range(2, order + 1))
                for term in itertools.combinations_with_replacement(group, power)
                if any(factor.lag or factor.column >= n for factor in term)
            ]
            if terms:
                dictionary = replace(_polynomial(data, lifted), delays=delays)
                yield Choice(dictionary, (*leading, *terms))


def _polynomial(data: Measurements, degree: int) -> Dictionary:
    powers, n = Library.polynomial(data.state_names, degree).powers, len(data.state_names)
    return replace(plain_dictionary(data), powers=np.vstack([powers[n + 1 :], powers[:1]]))


def _dictionaries(
    data: Measurements, lifting: str | None, degree: int | None
) -> Iterator[Dictionary]:
    if lifting not in (None, "polynomial", "rbf"):
        raise InputError(unknown("lifting", lifting, ["polynomial", "rbf"]))
    n = len(data.state_names)
    if lifting != "rbf":
        orders = [d for d in _DEGREES if math.comb(n + d, d) <= MAX_TERMS]
        yield from (_polynomial(data, d) for d in (orders if degree is None else [degree]))
    if lifting == "rbf" or (lifting is None and degree is None):
        for count in _CENTRES:
            centres, gap = spread_points(data.states / data.spread, count)
            yield replace(
                _polynomial(data, degree or 1),
                centres=centres * data.spread,
                width=2 * gap * data.spread,
            )


def spread_points(points: Array, count: int) -> tuple[Array, float]:
    """Points that cover the others, each as far as can be from those before; and the last gap."""
    chosen, distances = [], np.linalg.norm(points - points.mean(axis=0), axis=1)
    for _ in range(count):
        chosen.append(points[np.argmax(distances)])
        distances = np.minimum(distances, np.linalg.norm(points - chosen[-1], axis=1))
    return np.array(chosen), max(float(distances.max()), 1e-3)


def _validated(
    judge: Judge, folds: list[Measurements], choice: Choice, penalties: Sequence[float]
) -> Iterator[_Scored]:
    factors = [factor_of(fold, choice) for fold in folds]
    others = [triangle(np.vstack(factors[:i] + factors[i + 1 :])) for i in range(_FOLDS)]
    solved = [solutions(fold, choice, R, penalties) for fold, R in zip(folds, others, strict=True)]
    # Products are of the predicted state, so the rest of z had better be too.
    has_products = any(len(term) > 1 for term in choice.products)
    ways = (False,) if not choice.is_lifted else (True,) if has_products else (False, True)
    for penalty, *fitted in zip(penalties, *solved, strict=True):
        for relift in ways:
            models = [replace(model, relift=relift) for model in fitted]
            settled = replace(choice, regularisation=penalty, relift=relift)
            yield _Scored(_mean_error(judge, models, folds), settled, models)


def _mean_error(judge: Judge, models: list[LiftedModel], folds: Sequence[Measurements]) -> float:
    return float(np.mean([judge.error(*pair) for pair in zip(models, folds, strict=True)]))
