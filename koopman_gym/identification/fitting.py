"""From measurements and a method to the model that is returned, with its verdict."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

from koopman_gym.identification import edmd
from koopman_gym.identification.automatic import (
    FINE,
    choose_for_loop,
    choose_narx,
    equations_suffice,
    is_more_telling,
    with_equations,
)
from koopman_gym.identification.closed_loop import Loop
from koopman_gym.identification.equations import Equations
from koopman_gym.identification.feedthrough import Timing, find_timing
from koopman_gym.identification.judging import POOR_ERROR, Fitter, Judge
from koopman_gym.identification.lifted_fit import fit_dmd
from koopman_gym.identification.model import HeldOut, Model, described
from koopman_gym.identification.narx.one_step import Arx, best_arx, slowest_time
from koopman_gym.identification.sindy_model import SindyModel
from koopman_gym.identification.step_test import StepTest, stepped_inputs
from koopman_gym.identification.trials import Trial, first_as_good, held_out_error, trial_of
from koopman_gym.identification.verdict import Verdict
from koopman_gym.logs.measurements import Measurements

_NO_FIT = 0.7  # A held-out error that guessing the mean would nearly match
_DRIFTS = 1.0  # One that it would beat


class _Outcome(NamedTuple):
    """A `trial` before this `judge`. `loop` is there if only feedback kept the plant in bounds."""

    trial: Trial
    judge: Judge
    arx: Arx
    loop: Loop | None = None


def fitted(data: Measurements, method: str, options: dict[str, Any]) -> Model:
    """The options are checked already."""
    stated, stepped = options.pop("feedthrough", None), stepped_inputs(data)
    timing = find_timing(data)
    if len(stepped) == len(data.input_names):
        timing = Timing(timing.lead)  # So few switches follow nothing.
    if stated is not None:
        timing = Timing(stated and bool(data.input_names), is_closed=timing.is_closed)
    verdict = functools.partial(Verdict, timing=timing, stepped=stepped)

    test = StepTest(data, stepped, may_lead=stated in (None, True), delays=options.get("delays"))
    may_be_linear = method in ("auto", "narx") and options.get("degree", 1) == 1
    has_fit = bool(stepped) and may_be_linear and test.found is not None
    if not (has_fit and test.is_explained):
        outcome = _searched(data, method, timing, options)
        rival = outcome.trial.model
        if not has_fit or is_more_telling(*map(test.judge.error, (rival, test.model))):
            model, is_complete = _reported(outcome, data)
            notes = verdict(
                model, outcome.judge, is_complete=is_complete, loop=outcome.loop
            ).notes()
            return replace(model, notes=notes)
    trial = trial_of(test.judge, lambda _: test.model)
    model, _ = _reported(_Outcome(trial, test.judge, best_arx(test.judge, timing.lead)), data)
    return replace(model, notes=verdict(model, test.judge, step_test=test).notes())


def _searched(data: Measurements, method: str, timing: Timing, options: dict[str, Any]) -> _Outcome:
    # With no input to keep it in step, any model of an oscillator drifts out of phase in the end.
    judge = Judge.of(data, slowest_time(data) if data.input_names else 0.0)
    equations = Equations(judge, **options) if method in ("auto", "sindy") else None
    is_complete = equations is not None and equations.leave_only_noise
    if is_complete:
        judge = Judge.of(data)  # A linear model's time constants say nothing more.
    loop = None
    if not (equations and _need_no_loop(judge, equations, method, timing)):
        is_candidate = method in ("auto", "narx") and not is_complete
        loop = Loop.of(judge.for_search(), timing, is_candidate, options.get("delays"))
    choose = functools.partial(_chosen, method, timing.lead, options, equations, loop)

    if loop is None or not loop.is_unstable:
        outcome = choose(judge)
        if loop is None or not loop.drifts or outcome.trial.error <= POOR_ERROR:
            return outcome
        if judge.error(loop.fit(data), data) < _DRIFTS:
            return outcome  # Its free runs stay near the log, so they are a fair test.
    # The choice is by single steps. The report is of as many as the plant's own growth allows.
    trial, _, arx, _ = choose(loop.judge)
    judge = replace(judge, horizon=loop.horizon, history=max(judge.history, trial.model.history))
    error = max(held_out_error(judge, trial.fit), judge.error(trial.model, data))
    return _Outcome(trial._replace(error=error), judge, arx, loop)


def _need_no_loop(judge: Judge, equations: Equations, method: str, timing: Timing) -> bool:
    """Whether they run freely with next to no error, or leave only noise that no feedback hides."""
    if equations.leave_only_noise and (method == "sindy" or not timing.is_closed):
        return True
    return equations.is_sparse and judge.error(equations(judge.training)) <= FINE


def _chosen(
    method: str,
    lead: bool,
    options: dict[str, Any],
    equations: Equations | None,
    loop: Loop | None,
    judge: Judge,
) -> _Outcome:
    search = judge.for_search()
    arx = best_arx(search, lead)

    fits: list[Fitter]
    if method in ("dmd", "edmd"):
        fits = edmd.fitters(search, lead, **options) if method == "edmd" else [fit_dmd]
    elif equations and method == "sindy":
        fits = [equations]
    else:
        allowed = best_arx(search, lead, options["delays"] + 1) if "delays" in options else arx
        if loop and judge is loop.judge:
            fits = [choose_for_loop(loop, equations, allowed, lead, **options)]
        elif equations and equations_suffice(judge, equations, arx):
            fits = [equations]
        else:
            fits = choose_narx(search, allowed, lead, loop.fit if loop else None, **options)
            fits = with_equations(search, equations, fits) if equations else fits
    judge = replace(judge, history=max(judge.history, fits[0](judge.training).history))
    return _Outcome(first_as_good(judge, [trial_of(judge, fit) for fit in fits]), judge, arx)


def _reported(outcome: _Outcome, data: Measurements) -> tuple[Model, bool]:
    """The model with its errors, and whether it leaves nothing but noise in each step."""
    (fit, records, model, error), judge, arx, _ = outcome
    dmd_error, arx_error = (
        error if baseline is fit else trial_of(judge, judge.cheaply(baseline)).error
        for baseline in (fit_dmd, arx.fit)
    )
    held_out = HeldOut(error, dmd_error, judge.horizon, arx_error)
    model = replace(model, **described(data, model.method), held_out=held_out)
    if not (isinstance(fit, Equations) and isinstance(model, SindyModel)):
        return model, False
    subspace = fit.subspace(records)
    if subspace.converged and error > _NO_FIT and not fit.leave_only_noise:
        subspace = replace(subspace, converged=False, failure="the fit is too poor to tell")
    return replace(model, subspace=subspace), fit.leave_only_noise
