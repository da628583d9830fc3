"""`identify`: from measurements to a model, with its held-out error."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.identification import edmd
from koopman_gym.identification.automatic import choose_narx, equations_hold_up, equations_suffice
from koopman_gym.identification.equations import Equations
from koopman_gym.identification.feedthrough import Timing, find_timing
from koopman_gym.identification.judging import Fitter, Judge
from koopman_gym.identification.library import MAX_TERMS
from koopman_gym.identification.lifted_fit import fit_dmd
from koopman_gym.identification.measurements import Measurements, gather
from koopman_gym.identification.model import HeldOut, Model
from koopman_gym.identification.narx.one_step import best_arx, slowest_time
from koopman_gym.identification.sindy_model import SindyModel
from koopman_gym.identification.verdict import Verdict
from koopman_gym.values import number, positive_number, whole_number

_OPTIONS = {
    "auto": ("feedthrough",),
    "sindy": ("degree", "functions", "threshold", "sparse_subspace"),
    "narx": ("degree", "delays", "feedthrough"),
    "edmd": (
        "lifting",
        "degree",
        "delays",
        "regularisation",
        "max_size",
        "products",
        "feedthrough",
    ),
    "dmd": (),
}
_WHOLE = {"degree": (1, 20), "delays": (0, MAX_TERMS), "max_size": (1, MAX_TERMS)}
_NO_FIT = 0.7  # A held-out error that guessing the mean would nearly match


def identify(
    states: Any,
    inputs: Any = None,
    dt: float | None = None,
    method: str = "auto",
    *,
    discrete: bool | None = None,
    state_names: Sequence[str] | None = None,
    input_names: Sequence[str] | None = None,
    **options: Any,
) -> Any:
    """Fit a model to measurements. The result has `equations`, `predict`, `held_out` and `save`.

    Args:
        states: A list of arrays or DataFrames, one an episode, with a row a sample. NaN splits an
            episode, and so does a jump in a pandas index. Columns are matched by their names.
        inputs: Likewise, each held until the next sample. An episode's last row is optional.
        dt: The time between samples. With none, the data are those of a map.
        method: `"sindy"`, `"narx"`, `"edmd"` or `"dmd"`. `"auto"` is SINDy, and NARX where no
            sparse equations in the measured columns fit.
        discrete: True makes SINDy find a map although `dt` is given.
        options: For SINDy, which they select: `degree`, `functions`, `threshold`,
            `sparse_subspace`. For NARX: `degree`, `delays`, `feedthrough`. For EDMD: those, and
            `lifting`, `products`, `regularisation`, `max_size`. The data choose the rest.
    """
    if dt is None and discrete is False:
        raise InputError("A flow needs dt, the time between samples.")
    step = None if dt is None else positive_number(dt, "dt")
    data = gather(states, inputs, step, bool(discrete) or dt is None, state_names, input_names)
    return fit_model(data, method, options)


def fit_model(data: Measurements, method: str, options: dict[str, Any]) -> Model:
    method, options = _checked(str(method).lower(), options)
    stated = options.pop("feedthrough", None)
    timing = find_timing(data) if stated is None else Timing(lead=stated and bool(data.input_names))
    # With no input to keep it in step, any model of an oscillator drifts out of phase in the end.
    judge = Judge.of(data, slowest_time(data) if data.input_names else 0.0)
    equations = Equations(judge, **options) if method in ("auto", "sindy") else None
    if equations and equations.leave_only_noise:
        judge = Judge.of(data)  # A linear model's time constants say nothing more.
    arx = best_arx(judge, timing.lead)

    fit: Fitter
    if equations and (method == "sindy" or equations_suffice(judge, equations, arx)):
        fit = equations
    elif equations:
        fit = choose_narx(judge, arx, timing.lead)
        fit = equations if equations_hold_up(judge, equations, arx, fit) else fit
    elif method == "narx":
        allowed = (
            best_arx(judge, timing.lead, options["delays"] + 1) if "delays" in options else arx
        )
        fit = choose_narx(judge, allowed, timing.lead, **options)
    else:
        fit = edmd.fitter(judge, timing.lead, **options) if method == "edmd" else fit_dmd

    trial = fit(judge.training)
    judge = replace(judge, history=max(judge.history, trial.history))
    error, dmd_error, arx_error = (
        judge.error(one(judge.training)) for one in (lambda _: trial, fit_dmd, arx.fit)
    )
    model = fit(data)
    error = max(error, judge.error(model))  # The last fit, too, can go astray.
    model = replace(model, held_out=HeldOut(error, dmd_error, judge.horizon, arx_error))
    is_complete = equations is not None and fit is equations and equations.leave_only_noise
    if isinstance(model, SindyModel) and error > _NO_FIT and not is_complete:
        model = _with_doubted_subspace(model)
    return replace(model, notes=Verdict(model, judge, timing, is_complete).notes())


def _checked(method: str, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if method not in _OPTIONS:
        raise InputError(unknown("method", method, _OPTIONS))
    given = {key: value for key, value in options.items() if value is not None}
    if method == "auto" and given.keys() - _OPTIONS["auto"]:
        method = "sindy"  # Its options say which equations are wanted.
    for key, value in given.items():
        if key not in _OPTIONS[method]:
            others = " or ".join(name for name, known in _OPTIONS.items() if key in known)
            hint = f" It belongs to the method {others}." if others else ""
            raise InputError(f"{method}: {unknown('option', key, _OPTIONS[method])}{hint}")
        if key in _WHOLE:
            given[key] = whole_number(value, key, *_WHOLE[key])
        elif key in ("threshold", "regularisation") and number(value, key) < 0:
            raise InputError(f"{key} must be 0 or more, got {value}.")
        elif key in ("feedthrough", "products") and not isinstance(value, bool | np.bool_):
            raise InputError(f"{key} must be true or false, got {brief(value)}.")
    return method, given


def _with_doubted_subspace(model: SindyModel) -> SindyModel:
    if not (model.subspace and model.subspace.converged):
        return model
    doubted = replace(model.subspace, converged=False, failure="the fit is too poor to tell")
    return replace(model, subspace=doubted)
