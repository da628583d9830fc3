"""What is doubtful about a model, in words, and what to try."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from koopman_gym.errors import counted
from koopman_gym.identification.closed_loop import ClosedLoop
from koopman_gym.identification.feedthrough import TIGHT, Timing, explained_inputs, held_inputs
from koopman_gym.identification.model import Model, growth_rate
from koopman_gym.identification.narx.one_step import Arx
from koopman_gym.identification.narx.step_notes import step_notes
from koopman_gym.identification.narx.step_test import StepTest
from koopman_gym.identification.selection import Trial
from koopman_gym.identification.sindy.model import SindyModel
from koopman_gym.identification.validation import (
    AFFORDABLE_STEPS,
    EXACT_ERROR,
    POOR_ERROR,
    Validator,
    moving_time,
)

_WORSE = 1.1  # Times ARX's error; less is within the luck of one held-out stretch,
_NOTICEABLE = 0.005  # and so is less than this, in spreads.
_STILL = 0.05  # In spreads. Even equations that leave only noise need more motion.
_TOO_FAST = 1.2  # A rate times dt. Such a motion is 70 % over within one sample.
_FEWEST_A_PERIOD = 4.0


@dataclass(frozen=True, eq=False)
class Result:
    """A method's best `trial` by this `validator`. `is_complete` says that the model leaves only
    noise in each step. `loop` is there if only feedback kept the plant in bounds, and `step_test`
    if the model is its fit."""

    trial: Trial
    validator: Validator
    arx: Arx
    is_complete: bool = False
    loop: ClosedLoop | None = None
    step_test: StepTest | None = None


@dataclass(frozen=True, eq=False)
class Verdict:
    """On the `model` of this `result`. `stepped` has the inputs that only step."""

    model: Model
    result: Result
    timing: Timing
    stepped: dict[str, int]

    def notes(self) -> tuple[str, ...]:
        free_runs = (self._accuracy, self._support, self._stability)
        first = (self._unstable_plant,) if self.result.loop else free_runs
        checks = (self._angles, *first, self._inputs, self._sampling, self._idle, self._closed_loop)
        return tuple(note for check in checks for note in check())

    def _angles(self) -> Iterator[str]:
        return (angle.note for angle in self.model.angles if angle.jumps)

    def _accuracy(self) -> Iterator[str]:
        held = self.model.held_out
        assert held.arx_error is not None
        if held.error > POOR_ERROR and self.result.is_complete:
            yield (
                f"Predictions over {counted(held.steps, 'step')} are uncertain, although the "
                "equations leave only noise in each step. The sensors or the plant itself are "
                "noisy, or the plant magnifies small errors."
            )
        elif held.error > POOR_ERROR:
            yield f"The fit is poor: it does not predict held-out data. {self._causes()}"
        # With nothing held out, ARX has fitted the noise too.
        is_comparable = not (self.result.is_complete or self.result.step_test)
        if held.error > _WORSE * held.arx_error + _NOTICEABLE and is_comparable:
            note = (
                f"The model is worse than a linear ARX model on held-out data, {held.error:.3g} "
                f"against {held.arx_error:.3g}."
            )
            if held.error > POOR_ERROR:  # The note above has the causes.
                yield note
            elif self._is_narx:
                yield f"{note} Record more, to tell them apart."
            else:
                yield f"{note} {self._causes()}"

    @property
    def _is_narx(self) -> bool:
        return self.model.method == "narx"

    def _causes(self) -> str:
        """Of a poor fit."""
        hidden = "States may be unmeasured (the method narx uses delays in their place)"
        if self._is_narx:
            hidden = "A state may be too well hidden"
        causes = (
            f"{hidden}; the plant may be noisy, or the input excite it too little; or the data may "
            "be closed-loop, which hides the input's own effect."
        )
        if any(not angle.jumps for angle in self.model.angles):
            causes += " An angle that is named is taken to be in radians."
        if self.model.discrete:
            return causes
        return f"{causes} If the samples are steps of a map, say so with discrete."

    def _support(self) -> Iterator[str]:
        """Whether a good error says anything: a model in which nothing moves has to fail."""
        model, held = self.model, self.model.held_out
        moved = self.result.validator.standstill_errors()
        if held.error > POOR_ERROR or self.result.step_test:
            return
        if self.result.is_complete and moved.max() > _STILL:
            return
        if POOR_ERROR * moved.mean() < held.error:
            yield (
                f"The held-out error flatters the model: in so few steps, the states only move by "
                f"about {moved.mean():.2g}. Record longer episodes, without gaps."
            )
        elif moved.min() < POOR_ERROR and held.error > EXACT_ERROR:
            yield (
                f"The log cannot support a verdict: in {counted(held.steps, 'step')}, "
                f"{model.states[moved.argmin()]} only moves by {moved.min():.2g}, so a bad model "
                "would pass too. Record longer episodes, in which it moves."
            )

    def _unstable_plant(self) -> Iterator[str]:
        assert self.result.loop is not None
        loop, data = self.result.loop, self.result.validator.data
        what = (
            f"is unstable: a mode doubles every {np.log(2) / loop.growth:.3g} steps"
            if loop.is_unstable
            else "drifts without feedback"
        )
        own, best = (loop.validator.error(model, data) for model in (self.model, loop.fit(data)))
        if own > best and not loop.agrees_with(self.model):
            yield (
                "The fit is poor: a linear model with delays predicts each step better than "
                f"this one, and by that the plant {what}. Use the default method."
            )
        else:
            yield f"The model {what}. So does the plant, as far as the log shows."
        yield (
            "The data look closed-loop, and no long free run can test a model of such a plant. "
            "This one was chosen by single steps, and its error is over only "
            f"{counted(self.model.held_out.steps, 'step')}."
        )

    def _inputs(self) -> Iterator[str]:
        for name in self.result.validator.data.constant_inputs:
            yield f"The effect of {name} is unknown: it is constant, so the model leaves it out."
        if self.result.step_test is not None:
            yield from step_notes(self.result.step_test)
            return
        advice = " The default method fits a step test's gain and time constants."
        for name, count in self.stepped.items():
            yield (
                f"The effect of {name} is unknown: it steps only {counted(count, 'time')}, which "
                f"neither fixes nor tests this model's terms in it. Record more steps, of several "
                f"sizes.{'' if self._is_narx else advice}"
            )

    def _stability(self) -> Iterator[str]:
        model = self.model
        remedy = "Unless the plant is unstable too, trust it only over short horizons."
        if steps := self.result.validator.steps_to_runaway(model):
            yield (
                "The model is unstable: run freely on the recorded inputs, it runs away after "
                f"{counted(steps, 'step')}. {remedy}"
            )
        elif model.is_linear:
            growth = growth_rate(model)
            if growth * len(self.result.validator.data.steps) > 1:
                yield (
                    "The model is unstable: a mode doubles every "
                    f"{np.log(2) / growth:.3g} steps. {remedy}"
                )

    def _sampling(self) -> Iterator[str]:
        model, data = self.model, self.result.validator.data
        remedy = "The model says little about the time between samples. Sample faster."
        if data.discrete or model.held_out.error > 2 * POOR_ERROR:
            return
        if isinstance(model, SindyModel):
            k = data.steps[:: 1 + len(data.steps) // 200]
            rate = float(np.median(model.fastest_rates(data.states[k], data.inputs[k]))) * model.dt
            if rate > _TOO_FAST:
                yield (
                    f"The data are sampled too slowly: dt is {rate:.2g} times the fastest time "
                    "constant, so the coefficients are inexact. Sample faster, or find a map with "
                    "discrete."
                )
            return
        poles = model.spectrum[np.abs(model.spectrum - 1) > 1e-6]  # The constant's is 1.
        if not len(poles) or moving_time(data) > 50:
            return
        if np.abs(poles[0]) < np.exp(-_TOO_FAST):
            yield f"The data are sampled too slowly: the plant settles within a sample. {remedy}"
        elif np.abs(np.angle(poles[0])) > 2 * np.pi / _FEWEST_A_PERIOD and moving_time(data) == 1:
            yield (
                f"The data are sampled too slowly: {2 * np.pi / np.abs(np.angle(poles[0])):.2g} "
                f"samples a period, so a faster motion may pose as this one. {remedy}"
            )

    def _idle(self) -> Iterator[str]:
        for state, terms in self.model.equations.items():
            if not terms:
                yield f"No term explains how {state} changes: it is at rest, or only noise."

    def _closed_loop(self) -> Iterator[str]:
        data = self.result.validator.data
        sample = data.thinned(AFFORDABLE_STEPS)
        shares, held = explained_inputs(sample), held_inputs(sample)
        is_allowed_for = self.result.is_complete or self.result.loop
        for name, share, is_held in zip(data.input_names, shares, held, strict=True):
            if name in self.stepped:
                continue
            if share > TIGHT and (self.timing.is_closed or not is_held):
                yield (
                    f"The data look closed-loop: the states explain {share:.1%} of {name}, so its "
                    "effect is hard to tell from theirs. Add an independent signal to it."
                )
            elif name in self.timing.followers and self.model.lags.lead:
                yield (
                    f"The data may be closed-loop: {name} moves with the states of its own sample. "
                    "If it was computed from them, this is a model of the controller: set "
                    "feedthrough to false, and add an independent signal to the input."
                )
            elif name in self.timing.followers and not is_allowed_for:
                yield (
                    f"The data look closed-loop: {name} follows the states of its own sample, "
                    "which can bias the model. If it is the states that follow it, set feedthrough."
                )
