"""One step of a flow by one Taylor series, the quickest way to step a smooth plant.

Two tests check the result: the last term is small, and the series' slope at the step's end matches
the equations there (the defect, which is about order + 1 times the error). Either alone can pass
by chance.

Tolerances are relative to a floor + |value - target|, for each state and for the cost.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.compiler.program import Program
from koopman_gym.compiler.python_code import ON_ARRAYS
from koopman_gym.compiler.traced import Condition, Number
from koopman_gym.simulation.enclosures import TIMES
from koopman_gym.simulation.narrow_features import NarrowFeatures
from koopman_gym.simulation.series import Meanings, Numbers, Series, differentiable_rates
from koopman_gym.systems.system import System, usual_inputs
from koopman_gym.values import Array

ORDERS = (6, 7, 8, 10, 12)
DEFECT_TOLERANCE = 1e-6
LAST_TERM_TOLERANCE = 1e-5
MOST_COEFFICIENTS = 4000  # Of a series or a formula. Past this, Python is quicker with `adaptive`.

_REMAINDER_TOLERANCE = 1e-7  # Of each scale
_FLOOR = 0.25  # Of each scale
_SAMPLES = 1000
_NEAR = 10.0  # In scales


class Motion(NamedTuple):
    reached: Numbers
    cost: Number
    accurate: Condition
    smooth: Condition = (
        True  # No angle's error jumps within the step, and no feature may be hidden.
    )


def series_step(system: System, x: Numbers, u: Numbers) -> Motion | None:
    """None if the equations have kinks, or are too long or too fast for one series."""
    rates = system.derived(differentiable_rates)
    if rates is None or (order := system.derived(_lowest_order)) is None:
        return None
    return _checked_sum(system, rates, Series(rates, x, u, system.dt).extend(order), u)


def _lowest_order(system: System) -> int | None:
    """The lowest order that passes its tests on a sample of states and inputs, else the highest.

    None if that mostly fails: the series would then pass only near the target, where it is no
    better but its errors are small in absolute terms.
    """
    rates = system.derived(differentiable_rates)
    assert rates is not None
    x, u = (list(np.ascontiguousarray(rows.T)) for rows in _sample(system))
    best, passed = None, np.zeros(2 * _SAMPLES, dtype=bool)
    with np.errstate(all="ignore"):
        series = Series(rates, x, u, system.dt, ON_ARRAYS)
        for order in ORDERS:
            if passed.all() or order * len(rates.operations) > MOST_COEFFICIENTS:
                break
            motion = _checked_sum(system, rates, series.extend(order), u, ON_ARRAYS)
            no_order_helps = np.logical_not(motion.smooth)
            best, passed = order, motion.accurate | no_order_helps
    return best if passed[:_SAMPLES].mean() > 0.5 else None


def _sample(system: System) -> tuple[Array, Array]:
    """Starts and then other likely states, with inputs."""
    rng = np.random.default_rng(0)
    low, high = usual_inputs(system).T
    inputs = rng.uniform(low, high, (2 * _SAMPLES, system.m)) * rng.random((2 * _SAMPLES, 1))
    # Bounds that are near say how far the state really goes.
    is_near = np.abs(system.bounds.T - system.target) < _NEAR * system.scales.states
    low, high = np.where(is_near, system.bounds.T, system.start.T)
    visited = rng.uniform(low, high, (_SAMPLES, system.n))
    return np.vstack([system.sample_starts(rng, _SAMPLES), visited]), inputs


def _checked_sum(
    system: System, rates: Program, series: Series, u: Numbers, meanings: Meanings | None = None
) -> Motion:
    *reached, cost = (sum(reversed(terms)) for terms in series.terms)
    at_end = traced.run(rates, {"x": reached, "u": u}, meanings)
    cost = cost + at_end["input_cost"][0]

    weight = system.dt * LAST_TERM_TOLERANCE / DEFECT_TOLERANCE
    offsets = [end - target for end, target in zip(reached, system.target.tolist(), strict=True)]
    scales = [*system.scales.states.tolist(), system.scales.cost]
    tests = []
    for i, (slope, offset) in enumerate(zip(series.slopes_at_end(), [*offsets, cost], strict=True)):
        error = weight * abs(slope - at_end["rates"][i]) + abs(series.terms[i][-1])
        floor = LAST_TERM_TOLERANCE * _FLOOR * scales[i]
        tests.append(error < floor + LAST_TERM_TOLERANCE * abs(offset))

    smooth = traced.all_of([_stays_within_pi(angle) for angle in series.wraps()])
    features = system.derived(NarrowFeatures)
    if not features.is_only_angles:
        path = [sum_at(terms, time) for time in TIMES for terms in series.terms[:-1]]
        remainder = traced.run(features.program, {"path": path, "u": u}, meanings)["remainder"]
        for amount, scale in zip(remainder, scales, strict=True):
            smooth = smooth & (system.dt * amount < _REMAINDER_TOLERANCE * scale)
    return Motion(reached, cost, traced.all_of([*tests, smooth]), smooth)


def sum_at(terms: Numbers, time: Number) -> Number:
    return reduce(lambda total, term: term + time * total, reversed(terms))


def _stays_within_pi(angle: Numbers) -> Condition:
    first, slope, *rest = angle
    room = math.pi - sum(map(abs, rest))
    return (abs(first) <= room) & (abs(first + slope) <= room)
