"""`identify`: from measurements to a model, with its held-out error."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, unknown
from koopman_gym.identification import edmd, sindy
from koopman_gym.identification.library import MAX_TERMS, Library
from koopman_gym.identification.lifted_model import LiftedModel
from koopman_gym.identification.measurements import Measurements, gather
from koopman_gym.identification.model import (
    POOR_ERROR,
    HeldOut,
    Model,
    described,
    horizon_for,
    prediction_error,
)
from koopman_gym.identification.sindy_model import SindyModel
from koopman_gym.identification.subspace import find_subspace
from koopman_gym.values import number, positive_number, whole_number

FOLDS = 5

_OPTIONS = {
    "sindy": ("degree", "functions", "threshold", "sparse_subspace"),
    "edmd": ("lifting", "degree", "delays", "regularisation", "max_size"),
    "dmd": (),
}
_WHOLE = {"degree": (1, 20), "delays": (0, MAX_TERMS), "max_size": (1, MAX_TERMS)}
_NO_FIT = 0.7  # A held-out error that guessing the mean would nearly match
_LADDER_STEPS = 6000
_TRAINING_STEPS = 50_000  # The fit that is only tested, not kept, needs no more.


def identify(
    states: Any,
    inputs: Any = None,
    dt: float | None = None,
    method: str = "sindy",
    *,
    discrete: bool | None = None,
    state_names: Sequence[str] | None = None,
    input_names: Sequence[str] | None = None,
    **options: Any,
) -> Any:
    """Fit a model to measurements. The result has `equations`, `predict`, `held_out` and `save`.

    Args:
        states: A list of arrays, one an episode, with a row a sample. NaN splits an episode.
        inputs: Likewise, each held until the next sample. An episode's last row is optional.
        dt: The time between samples. With none, the data are those of a map.
        method: `"sindy"`, `"edmd"` or `"dmd"`.
        discrete: True makes SINDy find a map although `dt` is given.
        options: For SINDy: `degree`, `functions`, `threshold`, `sparse_subspace`. For EDMD:
            `lifting`, `degree`, `delays`, `regularisation`, `max_size`. The data choose the rest.
    """
    if dt is None and discrete is False:
        raise InputError("A flow needs dt, the time between samples.")
    step = 1.0 if dt is None else positive_number(dt, "dt")
    data = gather(states, inputs, step, bool(discrete) or dt is None, state_names, input_names)
    return fit_model(data, method, options)


def fit_model(data: Measurements, method: str, options: dict[str, Any]) -> Model:
    method = str(method).lower()
    options = _checked(method, options)
    rest, held = data.split(FOLDS - 1, FOLDS)
    rest, horizon = rest.thinned(_TRAINING_STEPS), horizon_for(data)
    linear = edmd.Choice(edmd.plain_dictionary(data))
    fit: Callable[[Measurements], Model]
    if method == "sindy":
        fit = _sindy(data, rest, **options)
    elif method == "edmd":
        fit = _edmd(rest, **options)
    else:
        fit = lambda records: edmd.fit_lifted(records, linear, "dmd")  # noqa: E731
    trial = fit(rest)
    error, dmd_error = (
        prediction_error(tested, held, horizon, trial.history, data.spread)
        for tested in (trial, edmd.fit_lifted(rest, linear, "dmd"))
    )
    model = replace(fit(data), held_out=HeldOut(error, dmd_error, horizon))
    if (
        isinstance(model, SindyModel)
        and model.subspace
        and model.subspace.converged
        and error > _NO_FIT
    ):
        doubted = replace(model.subspace, converged=False, failure="the fit is too poor to tell")
        model = replace(model, subspace=doubted)
    return replace(model, notes=tuple(_doubts(model, data)))


def _checked(method: str, options: dict[str, Any]) -> dict[str, Any]:
    if method not in _OPTIONS:
        raise InputError(unknown("method", method, _OPTIONS))
    given = {key: value for key, value in options.items() if value is not None}
    for key, value in given.items():
        if key not in _OPTIONS[method]:
            raise InputError(f"{method}: {unknown('option', key, _OPTIONS[method])}")
        if key in _WHOLE:
            given[key] = whole_number(value, key, *_WHOLE[key])
        elif key in ("threshold", "regularisation") and number(value, key) < 0:
            raise InputError(f"{key} must be 0 or more, got {value}.")
    return given


def _sindy(
    data: Measurements,
    rest: Measurements,
    degree: int | None = None,
    functions: Any = (),
    threshold: float | None = None,
    sparse_subspace: bool = True,
) -> Callable[[Measurements], Model]:
    library = sindy.choose_library(data, degree, functions)
    columns = [*data.states.T, *data.inputs[data.steps].T]

    @functools.cache
    def solve(records: Measurements, terms: Library) -> sindy.Fit:
        return sindy.fit_sindy(records, terms, threshold, data.spread)

    def model(records: Measurements, terms: Library) -> SindyModel:
        return SindyModel(
            **described(records, "sindy"),
            discrete=data.discrete,
            field=solve(records, terms).field,
            ranges=np.array([(column.min(), column.max()) for column in columns]),
            episode_steps=int(np.median(data.episode_lengths)),
        )

    sample = rest.thinned(_LADDER_STEPS)
    # Where no few terms are exact, high degrees fit the model's own errors, and predict badly.
    if degree is None and not sindy.is_sparse(solve(sample, library).field):
        (inner, held), horizon = sample.split(FOLDS - 1, FOLDS), horizon_for(data)
        lowest = np.inf
        for smaller in [
            library.subset(library.degrees <= d) for d in range(1, library.degrees.max() + 1)
        ]:
            error = prediction_error(model(inner, smaller), held, horizon, 1, data.spread)
            if error < 0.9 * lowest:
                lowest, library = error, smaller
            elif smaller.degrees.max() >= library.degrees.max() + 2:
                break

    def fit(records: Measurements) -> Model:
        if records is rest:
            return model(rest, library)
        subspace = find_subspace(data, solve(data, library), sparse_subspace)
        return replace(model(data, library), subspace=subspace)

    return fit


def _edmd(rest: Measurements, **options: Any) -> Callable[[Measurements], Model]:
    best, undelayed = edmd.choose(rest, *(options.get(key) for key in _OPTIONS["edmd"]))

    def fit(records: Measurements) -> LiftedModel:
        model = edmd.fit_lifted(records, best, "edmd")
        if not best.dictionary.delays:
            return model
        return replace(
            model, memoryless=edmd.fit_lifted(records.thinned(_TRAINING_STEPS), undelayed, "edmd")
        )

    return fit


def _doubts(model: Model, data: Measurements) -> Iterator[str]:
    error, linear = model.held_out.error, model.held_out.dmd_error
    if error > POOR_ERROR or error > 1.5 * linear + 0.01:
        verdict = "does not predict" if error > POOR_ERROR else "is worse than linear DMD on"
        extra = " If the samples are steps of a map, say so with discrete." * (not model.discrete)
        yield (
            f"The fit is poor: it {verdict} held-out data. States may be unmeasured (EDMD with "
            "delays "
            "can stand in for them); the input may excite the plant too little for the noise; or "
            f"the data may be closed-loop, which hides the input's own effect.{extra}"
        )
    sample = data.thinned(_TRAINING_STEPS)
    x, u = sample.states[sample.steps], sample.inputs[sample.steps]
    x, u = (x - x.mean(axis=0)) / data.spread, u - u.mean(axis=0)
    unexplained = np.sum((u - x @ np.linalg.lstsq(x, u)[0]) ** 2, axis=0)
    for name, left, whole in zip(data.input_names, unexplained, np.sum(u**2, axis=0), strict=True):
        if left < 0.02 * whole:
            yield (
                f"The data look closed-loop: the states explain {1 - left / whole:.1%} of {name}, "
                "so its effect is hard to tell from theirs. Add an independent signal to it."
            )
    for state, terms in model.equations.items():
        if not terms:
            yield f"No term explains how {state} changes: it is at rest, or only noise."
