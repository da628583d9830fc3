"""Plants that only feedback keeps in bounds.

Run freely on the logged inputs, the right model of such a plant runs away, and a wrong, stable one
does better. Only the prediction of each next sample tells them apart.
"""

import itertools
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from koopman_gym.identification.feedthrough import Timing, held_inputs
from koopman_gym.identification.model import Fitter, Model, growth_rate
from koopman_gym.identification.narx.armax import Armax
from koopman_gym.identification.narx.growth import SEARCH_STEPS
from koopman_gym.identification.narx.one_step import arx_fitter, one_step_fits, orders_for
from koopman_gym.identification.selection import NO_WORSE
from koopman_gym.identification.validation import (
    FOLDS,
    POOR_ERROR,
    Validator,
    longest_window,
    moving_time,
)

_PILOT_ORDER = 20
_RESOLUTION = 1e-6  # In spreads
_ALIKE = 0.5  # The share by which two responses may differ
# Logarithms of the growth of a mode
_SLOW_DECAY = 0.1
_RUNAWAY = 3.0
_OVERFLOW = 10.0


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """`fit` gives the ARMAX model's plant. `validator` scores single steps, in the errors that a
    high order of ARX leaves."""

    fit: Fitter
    validator: Validator
    is_closed: bool

    @classmethod
    def of(
        cls, validator: Validator, timing: Timing, is_candidate: bool, delays: int | None = None
    ) -> "ClosedLoop | None":
        """None for a plant that is plainly stable in open loop, for a log that a stable model
        explains as well, for too few data, and for too many columns. In open loop, a plant that
        hardly decays only gets a fit if that `is_candidate` for the model."""
        data, sample = validator.data, validator.training.thinned(SEARCH_STEPS, SEARCH_STEPS // 6)
        if not data.m:
            return None
        orders = orders_for(sample, min(validator.history, _PILOT_ORDER))
        pilot = arx_fitter(data, orders[-1], timing.lead)(sample)
        length = np.median(data.episode_lengths)
        least_growth = -FOLDS if is_candidate else _RUNAWAY  # Over an episode
        if not timing.is_closed and growth_rate(pilot) * length <= least_growth:
            return None
        units = np.maximum(pilot.observer.kicks.diagonal(), _RESOLUTION * data.spread)
        armax = Armax(data, units, timing.lead, validator.history)
        reach = validator.history - 1 if delays is None else min(delays, validator.history - 1)
        if (found := armax.search(sample, reach)) is None:
            return None
        fit = cache(lambda records: armax.model(found, records))
        # What grows so much within an episode, and yet stays in bounds, is held by something.
        growth = growth_rate(fit(data))
        is_confirmed = growth / 2 < growth_rate(pilot) < 2 * growth
        is_held = is_confirmed and growth * length > _OVERFLOW and not held_inputs(sample).all()
        single_steps = validator.one_step(units)
        loop = cls(fit, single_steps, bool(timing.is_closed or is_held))
        if not loop.is_unstable:
            return loop
        # Where the input has little of its own, a growing mode may be an accident of the fit.
        to_match = NO_WORSE * single_steps.error(fit(validator.training))
        linear = (arx_fitter(data, order, timing.lead) for order in orders)
        nonlinear = one_step_fits(validator, orders[len(orders) // 2], timing.lead, None, None)
        rivals = (rival(validator.training) for rival in itertools.chain(linear, nonlinear))
        is_needless = any(
            validator.error(rival) < 2 * POOR_ERROR and single_steps.error(rival) <= to_match
            for rival in rivals
        )
        return None if is_needless else loop

    @cached_property
    def growth(self) -> float:
        return growth_rate(self.fit(self.validator.data))

    @property
    def is_unstable(self) -> bool:
        """Whether a free run on a fifth of the log would run away."""
        return self.is_closed and self.growth * longest_window(self.validator.data)[1] > _RUNAWAY

    @property
    def drifts(self) -> bool:
        """Whether a mode hardly decays in the time that the loop takes to move the states."""
        return self.is_closed and self.growth * self.horizon > -_SLOW_DECAY

    @cached_property
    def horizon(self) -> int:
        """The steps in which an error doubles, or the states move by their spread if sooner."""
        doubling = np.log(2) / self.growth if self.growth > 0 else np.inf
        data = self.validator.data
        return int(max(min(doubling, moving_time(data), longest_window(data)[1]), 1))

    def agrees_with(self, model: Model) -> bool:
        """Whether a model answers a small step in the inputs as this plant does, over a few
        horizons. Where samples are close, single steps hardly show a missing mode."""
        data, history = self.validator.data, max(self.validator.history, model.history)
        past = np.tile(data.states.mean(axis=0), (2, history, 1))
        steps = self.fit(data).lags.depth + 3 * self.horizon
        inputs = np.tile(data.inputs.mean(axis=0), (2, history + steps, 1))
        inputs[1, history:] += 0.01 * data.inputs.std(axis=0)
        with np.errstate(all="ignore"):
            own, theirs = (
                np.diff(one.forecast(past, inputs), axis=0) / data.spread
                for one in (self.fit(data), model)
            )
            return bool(np.linalg.norm(theirs - own) < _ALIKE * np.linalg.norm(own))
