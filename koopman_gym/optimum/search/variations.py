"""Guesses near a good plan. Where there are several optima, the best ones have much in common."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from koopman_gym.optimum.ddp.plan import Guess, Plan
from koopman_gym.optimum.search.guesses import PATH_PENALTY, along
from koopman_gym.optimum.search.pieces import log_uniform, placed, random_pieces
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_LOOSE = (10.0, 100.0)  # Defect penalties
_TIME_SCALE = (0.75, 1.33)
_SWITCH = 0.75  # Of the limits' width
_SWITCHES = 3  # The first ones matter most.
_SPENT = 0.99  # Of the plan's cost. What comes later is not worth varying.


def variation(system: System, plan: Plan, horizon: int, index: int) -> Guess:
    """The kinds take turns."""
    rng = np.random.default_rng([1, index])
    return _KINDS[index % len(_KINDS)](system, plan, horizon, rng)


def switches_moved(plan: Plan, limits: Array) -> Iterator[Guess]:
    """With a switch between an input's limits a step sooner or later, each in turn."""
    is_switch = np.abs(np.diff(plan.inputs, axis=0)) > _SWITCH * np.diff(limits)[:, 0]
    for k, j in np.argwhere(is_switch)[:_SWITCHES]:
        for changed, copied in ((k, k + 1), (k + 1, k)):
            inputs = plan.inputs.copy()
            inputs[changed, j] = inputs[copied, j]
            yield Guess(plan.states, inputs, plan.gains)


def _relaxed(system: System, plan: Plan, horizon: int, rng: np.random.Generator) -> Guess:
    """With cheap defects, a path can cut across to another optimum."""
    return Guess.path(plan.states, plan.inputs, log_uniform(rng, _LOOSE))


def _time_scaled(system: System, plan: Plan, horizon: int, rng: np.random.Generator) -> Guess:
    length, scale = len(plan.inputs), log_uniform(rng, _TIME_SCALE)
    steps = np.rint(scale * np.arange(min(math.ceil(length / scale), horizon) + 1)).astype(int)
    return along(plan.states[steps.clip(max=length)], plan.inputs[steps[:-1].clip(max=length - 1)])


def _with_other_inputs(
    shares: tuple[float, float],
    candidates: int,
    defect_penalty: float,
    system: System,
    plan: Plan,
    horizon: int,
    rng: np.random.Generator,
) -> Guess:
    """A stretch, whose length is drawn from these `shares`, gets the best of a few candidates."""
    spent = np.cumsum(system.state_costs(plan.states[:-1]))
    busy = 1 + int(np.searchsorted(spent[:-1], _SPENT * spent[-1]))
    first = int(rng.integers(busy))
    end = min(first + math.ceil(busy * log_uniform(rng, shares)), len(plan.inputs))
    gains = plan.gains.copy()
    gains[first:end] = 0
    pieces = placed(random_pieces(system, rng, candidates, 3, candidates // 2), first, end)
    return Guess(
        plan.states, plan.inputs, gains, defect_penalty, is_path=defect_penalty > 0, pieces=pieces
    )


_KINDS = (
    _relaxed,
    _time_scaled,
    functools.partial(_with_other_inputs, (0.05, 0.5), 8, 0.0),
    functools.partial(_with_other_inputs, (0.2, 1.0), 48, 0.0),
    functools.partial(_with_other_inputs, (0.02, 0.4), 4, PATH_PENALTY),
)
