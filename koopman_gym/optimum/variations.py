"""Guesses near a good plan. Where there are several optima, the best ones have much in common."""

import math

import numpy as np

from koopman_gym.optimum.guesses import PATH_RIGIDITY, along
from koopman_gym.optimum.pieces import log_uniform, placed, random_pieces
from koopman_gym.optimum.plan import Guess, Plan
from koopman_gym.systems.system import System

_PACE = (0.75, 1.33)
_SPENT = 0.99  # Of the plan's cost. What comes later is not worth varying.
# The share of the plan that gets new inputs, the number of candidates, and the rigidity
_WINDOWS = (((0.05, 0.5), 8, 0.0), ((0.02, 0.4), 4, PATH_RIGIDITY), ((0.2, 1.0), 48, 0.0))


def variation(system: System, plan: Plan, horizon: int, index: int) -> Guess:
    """In turn, the plan played at another speed, and with other inputs for a while."""
    rng, kind = np.random.default_rng([1, index]), index % (len(_WINDOWS) + 1)
    if kind == 0:
        return _at_pace(plan, log_uniform(rng, _PACE), horizon)
    shares, count, rigidity = _WINDOWS[kind - 1]
    spent = np.cumsum(system.state_costs(plan.states[:-1]))
    busy = 1 + int(np.searchsorted(spent[:-1], _SPENT * spent[-1]))
    first = int(rng.integers(busy))
    end = min(first + math.ceil(busy * log_uniform(rng, shares)), len(plan.inputs))
    gains = plan.gains.copy()
    gains[first:end] = 0
    pieces = placed(random_pieces(system, rng, count, 3, patches=count // 2), first, end)
    return Guess(plan.states, plan.inputs, gains, rigidity, is_path=rigidity > 0, pieces=pieces)


def _at_pace(plan: Plan, pace: float, horizon: int) -> Guess:
    length = len(plan.inputs)
    steps = np.rint(pace * np.arange(min(math.ceil(length / pace), horizon) + 1)).astype(int)
    return along(plan.states[steps.clip(max=length)], plan.inputs[steps[:-1].clip(max=length - 1)])
