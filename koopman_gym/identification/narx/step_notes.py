"""What a step test shows of each input's effect, in words, and what it does not."""

from collections.abc import Callable, Iterator

import numpy as np

from koopman_gym.identification.narx.delay_map import DelayMap
from koopman_gym.identification.narx.step_test import StepTest
from koopman_gym.values import Array

_UNSURE = 0.05  # Of a gain: a standard error that is too large
_SETTLED = 2.0  # Time constants, for which a step has to be followed


def step_notes(test: StepTest) -> Iterator[str]:
    data, n = test.data, test.data.n

    def gains_of(linear: DelayMap) -> Array:
        at_rest = linear.polynomial(1.0, data.columns)
        return np.asarray(-np.linalg.solve(at_rest[:, :n] + 1e-300 * np.eye(n), at_rest[:, n:]))

    def times_of(linear: DelayMap) -> Array:
        sizes = np.sort(np.abs(linear.poles(data.table[0])))[::-1]
        return np.asarray(-data.dt / np.log(np.clip(sizes, 1e-300, 1 - 1e-12)))

    (gains, errors), (times, time_errors) = (_estimate(test, f) for f in (gains_of, times_of))
    has_settled = _SETTLED * times[0] <= test.longest_hold * data.dt
    # A gain near 0 is known well enough if its error is small beside the state's own motion.
    widths = np.diff(data.ranges)[:, 0]
    is_small = errors <= _UNSURE * np.maximum(np.abs(gains), widths[:n, None] / widths[n:])
    is_sure = errors <= _UNSURE * np.abs(gains)
    shown = []
    for j, name in enumerate(data.input_names):
        pairs = zip(data.state_names, gains[:, j], errors[:, j], strict=True)
        effects = ", ".join(f"{_with_error(gain, error)} on {x}" for x, gain, error in pairs)
        if not has_settled:
            yield (
                f"The lasting effect of {name} is unknown: the states do not settle within the "
                "log. Unless the plant integrates, record for longer."
            )
        elif not test.is_explained:
            yield (
                f"The effect of {name} is unknown: no linear model follows the response, and the "
                "log shows too little for another. Record more steps, of several sizes."
            )
        elif not (is_small[:, j].all() and is_sure[:, j].any()):
            yield (
                f"The effect of {name} is unknown: the log only shows a gain of {effects}. Step it "
                "alone and farther, from rest."
            )
        else:
            shown.append(f"The gain of {name} is {effects}.")
    if shown:
        assert test.found is not None
        lags = ", ".join(map(_with_error, times, time_errors))
        shown.append(f"The time constant{'s are' if len(times) > 1 else ' is'} {lags}.")
        if test.found.structure.dead_time > 0:
            shown.append(f"The dead time is {test.found.structure.dead_time * data.dt:.3g}.")
    kind = "This is a step test, so the error is that of a linear fit, with nothing held out."
    limits = "Other sizes of step, or a plant that was not at rest before, may give another gain."
    yield " ".join([kind, *shown, limits])


def _estimate(test: StepTest, measure: Callable[[DelayMap], Array]) -> tuple[Array, Array]:
    """Its value and its standard error: half of what 95 % of the sampled maps stay within."""
    value = measure(test.model.map)
    misses = [np.abs(measure(drawn) - value) for drawn in test.sampled_maps]
    return value, np.quantile(misses, 0.95, axis=0) / 2 if misses else np.full(value.shape, np.inf)


def _with_error(value: float, error: float) -> str:
    return f"{value:.4g} +/- {float(f'{error:.1g}'):g}"
