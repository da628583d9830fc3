"""The rule that chooses among the methods, and the kind of error by which it does.

1. A step test has nothing to hold out. Its linear fit wins if it explains the log, or if no model
   of the search below is far better.
2. Models are compared by free runs on held-out data. Where only feedback keeps the plant in bounds,
   even the right model runs away, so they are compared by single steps.
3. The default method is SINDy if that shows no sign of a hidden state, and else NARX.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from koopman_gym.identification.closed_loop import ClosedLoop
from koopman_gym.identification.edmd.fit import fit_dmd
from koopman_gym.identification.edmd.method import Edmd
from koopman_gym.identification.feedthrough import Timing, find_timing
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.model import Fitter, HeldOut, Model, described
from koopman_gym.identification.narx.method import Narx
from koopman_gym.identification.narx.one_step import Arx, best_arx, slowest_time
from koopman_gym.identification.narx.step_test import StepTest, stepped_inputs
from koopman_gym.identification.selection import best_trial, is_far_better
from koopman_gym.identification.sindy.method import Sindy
from koopman_gym.identification.validation import GOOD_ERROR, POOR_ERROR, Validator
from koopman_gym.identification.verdict import Result, Verdict

_NEGLIGIBLE = 0.003  # Equations within this of ARX's error are as good, and say more.
_NOISE_LUCK = 1.5  # Where the plant is noisy, right equations can lose to a rival by this factor.
_ERROR_OF_THE_MEAN = 1.0  # That of a model which predicts nothing but the data's mean

# Gives the structure that validates best, and then any to fall back on
Method = Callable[[Validator, Arx], list[Fitter]]


def best_model(data: Measurements, name: str, options: dict[str, Any]) -> Model:
    """By the method of this name, with its errors and notes. The options are checked already."""
    options = dict(options)
    feedthrough, stepped = options.pop("feedthrough", None), stepped_inputs(data)
    timing = find_timing(data)
    if len(stepped) == data.m:
        timing = Timing(timing.lead)  # So few switches follow nothing.
    if feedthrough is not None:
        timing = Timing(feedthrough and bool(data.input_names), is_closed=timing.is_closed)
    step_test = None
    if stepped and name in ("auto", "narx") and options.get("degree", 1) == 1:
        step_test = StepTest(data, stepped, feedthrough in (None, True), options.get("delays"))
    result = _chosen(data, name, options, timing, step_test)

    model = result.trial.model
    model = replace(model, **described(data, model.method), held_out=_held_out(result))
    return replace(model, notes=Verdict(model, result, timing, stepped).notes())


def _chosen(
    data: Measurements, name: str, options: dict[str, Any], timing: Timing, test: StepTest | None
) -> Result:
    if test is None or test.found is None:
        return _searched(data, name, options, timing)
    if not test.is_explained:
        rival = _searched(data, name, options, timing)
        error = test.validator.error
        if is_far_better(error(rival.trial.model), than=error(test.model)):
            return rival
    return replace(_tested(_only(lambda _: test.model), test.validator, timing), step_test=test)


def _searched(data: Measurements, name: str, options: dict[str, Any], timing: Timing) -> Result:
    # With no input to keep it in step, any model of an oscillator drifts out of phase in the end.
    validator = Validator.of(data, slowest_time(data) if data.input_names else 0.0)
    sindy = Sindy(validator, **options) if name in ("auto", "sindy") else None
    is_complete = sindy is not None and sindy.leaves_only_noise
    if is_complete:
        validator = Validator.of(data)  # A linear model's time constants say nothing more.
    loop = None
    if sindy is None or not _settles_the_plant(sindy, validator, name, timing):
        is_candidate = name in ("auto", "narx") and not is_complete
        loop = ClosedLoop.of(validator.for_search(), timing, is_candidate, options.get("delays"))

    method = _method(name, options, timing, sindy, loop)
    result = _by_free_runs_or_single_steps(method, validator, timing, loop)
    if sindy is None or result.trial.fit is not sindy:
        return result
    trial = result.trial
    model = sindy.with_subspace(trial.model, trial.records, trial.error)
    return replace(result, trial=trial._replace(model=model), is_complete=is_complete)


def _settles_the_plant(sindy: Sindy, validator: Validator, name: str, timing: Timing) -> bool:
    """Whether the equations leave only noise that no feedback hides, or run freely with next to no
    error. Then there is no need to look for a loop."""
    if sindy.needs_no_hidden_state and not timing.is_closed:
        return True
    if sindy.leaves_only_noise and (name == "sindy" or not timing.is_closed):
        return True
    return sindy.is_sparse and validator.error(sindy(validator.training)) <= GOOD_ERROR


def _method(
    name: str, options: dict[str, Any], timing: Timing, sindy: Sindy | None, loop: ClosedLoop | None
) -> Method:
    if name == "dmd":
        return _only(fit_dmd)
    if name == "edmd":
        return lambda validator, _: Edmd(timing.lead, **options).candidates(validator)
    if sindy is not None and name == "sindy":
        return _only(sindy)
    narx = Narx(timing.lead, loop.fit if loop else None, **options)
    return narx.candidates if sindy is None else _SindyOrNarx(sindy, narx, loop).candidates


def _only(fit: Fitter) -> Method:
    return lambda *_: [fit]


def _by_free_runs_or_single_steps(
    method: Method, validator: Validator, timing: Timing, loop: ClosedLoop | None
) -> Result:
    if loop is None:
        return _tested(method, validator, timing)
    data = validator.data
    if not loop.is_unstable:
        result = _tested(method, validator, timing)
        if not loop.drifts or result.trial.error <= POOR_ERROR:
            return result
        if validator.error(loop.fit(data), data) < _ERROR_OF_THE_MEAN:
            return result  # The plant's free runs stay near the log, so they are a fair test.
    # The choice is by single steps. The report is of as many as the plant's own growth allows.
    result = _tested(method, loop.validator, timing)
    trial = result.trial
    validator = replace(validator, horizon=loop.horizon).seeing(trial.model.history)
    error = max(validator.held_out_error(trial.fit), validator.error(trial.model, data))
    return Result(trial._replace(error=error), validator, result.arx, loop=loop)


def _tested(method: Method, validator: Validator, timing: Timing) -> Result:
    arx = best_arx(validator.for_search(), timing.lead)
    fits = method(validator, arx)
    validator = validator.seeing(fits[0](validator.training).lags.depth + 1)
    return Result(best_trial(validator, fits), validator, arx)


def _held_out(result: Result) -> HeldOut:
    trial, validator = result.trial, result.validator

    def error_of(baseline: Fitter) -> float:
        if baseline is trial.fit:
            return trial.error
        return best_trial(validator, [validator.cheaply(baseline)]).error

    return HeldOut(trial.error, error_of(fit_dmd), validator.horizon, error_of(result.arx.fit))


@dataclass(frozen=True, eq=False)
class _SindyOrNarx:
    """The default method. Sparse equations say the most, so they win a tie."""

    sindy: Sindy
    narx: Narx
    loop: ClosedLoop | None

    def candidates(self, validator: Validator, arx: Arx) -> list[Fitter]:
        if validator.is_one_step:
            rivals = self.narx.candidates(validator, arx)
            return [self.sindy] if self._wins_by_single_steps(validator, rivals[0]) else rivals
        if self._has_no_hidden_state(validator, arx):
            return [self.sindy]
        rivals, search = self.narx.candidates(validator, arx), validator.for_search()
        own, theirs = (search.error(fit(search.training)) for fit in (self.sindy, rivals[0]))
        if is_far_better(theirs, than=own):
            return rivals
        return [self.sindy, *rivals] if self.sindy.is_sparse else [*rivals, self.sindy]

    def _has_no_hidden_state(self, validator: Validator, arx: Arx) -> bool:
        """Whether the equations keep up with ARX, whose delays would stand in for such a state."""

        def keeps_up(error: float, arx_error: float) -> bool:
            if self.sindy.needs_no_hidden_state:
                return not is_far_better(arx_error + _NEGLIGIBLE, than=error)
            if self.sindy.leaves_only_noise:
                return error <= _NOISE_LUCK * arx_error + GOOD_ERROR
            return error <= min(GOOD_ERROR, arx_error + _NEGLIGIBLE)

        # One fold can rule them out, and saves fitting them to the others.
        on_one_fold = (validator.error(fit(validator.training)) for fit in (self.sindy, arx.fit))
        if not keeps_up(*on_one_fold):
            return False
        fits = (self.sindy, validator.cheaply(arx.fit))
        return keeps_up(*(best_trial(validator, [fit]).error for fit in fits))

    def _wins_by_single_steps(self, validator: Validator, rival: Fitter) -> bool:
        """Whether sparse equations predict each step far better, or say the same as ARMAX."""
        if not self.sindy.is_sparse:
            return False
        own, theirs = validator.held_out_error(self.sindy), validator.held_out_error(rival)
        if is_far_better(own, than=theirs):
            return True
        if not self.sindy.leaves_only_noise or own > _NOISE_LUCK * max(theirs, 1):
            return False
        return self.loop is not None and self.loop.agrees_with(self.sindy(validator.data))
