"""First guesses for the optimiser. A System always gets the same ones.

They have two sources: straight lines to the places where the plant can rest, and the cheapest of
many inputs that cover the limits in a few pieces. A `defect_penalty` here is relative: it is what
one defect from the start to the target costs, as a multiple of the best cost so far.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from koopman_gym.optimum.ddp.layout import MOST_CANDIDATES, PIECES
from koopman_gym.optimum.ddp.plan import Guess
from koopman_gym.optimum.search.pieces import log_uniform, placed, random_pieces
from koopman_gym.optimum.search.rest_points import rest_points
from koopman_gym.systems.system import System
from koopman_gym.values import Array

PATH_PENALTY = 1000.0

_LINE = 0.1  # Of the horizon
_LINE_PENALTY = 130.0
_STAY = 0.3  # Of the horizon. A rest point where this long a stay is too dear is not tried.
_SCREENED_STEPS = 12_000  # In all the rollouts behind one guess
_FIRST_STEPS = 1200  # In the horizons of the screened guesses that every search tries
_MOST_KEPT = 256  # Guesses. A planner asks for others at each horizon.

# Ranges to draw from, uniformly in the logarithm
_APPROACH = (0.03, 0.3)  # Of the horizon
_DEFECT_PENALTY = (200.0, 4000.0)  # Less forgets the opening; more cannot reshape it.


class _Screening(NamedTuple):
    """The pieces cover an `opening`, a share of the horizon, and then the regulator takes over.

    With `defects` the state is first drawn to the target. `effort` is a share of the candidates
    that could be afforded, and `patches` a share of those; see `random_pieces`.
    """

    opening: tuple[float, float]
    most_pieces: int
    effort: float
    patches: float
    defects: bool = False


# Hard screening finds narrow optima. Light screening finds those that look bad until optimised.
_SCREENINGS = (
    _Screening((1, 1), PIECES, effort=1, patches=0.6),
    _Screening((0.03, 0.6), 6, effort=1, patches=0.3, defects=True),
    _Screening((1, 1), 2, effort=0.01, patches=0),
    _Screening((0.05, 0.7), PIECES, effort=1, patches=0.6),
    _Screening((1, 1), PIECES, effort=1, patches=0),
    _Screening((0.03, 0.6), 6, effort=0.3, patches=0, defects=True),
)


def fewest_screened(horizon: int) -> int:
    """Each kind gets a turn, if the horizon is short enough to afford that; else at least half."""
    kinds = len(_SCREENINGS)
    return min(max(_FIRST_STEPS // horizon, kinds // 2), kinds)


class Guesses:
    def __init__(self, system: System) -> None:
        self._system = system
        self._rest_points = system.derived(rest_points)
        self._made = functools.lru_cache(_MOST_KEPT)(self._screened)

    def regulator(self) -> Guess:
        system = self._system
        return Guess(
            system.target[None], np.zeros((0, system.m)), np.zeros((0, system.m, system.n))
        )

    def to_target(self, start: Array, horizon: int, long_way: int | None = None) -> Guess:
        """A straight line. The angle `long_way` goes round the other way."""
        system, steps = self._system, math.ceil(_LINE * horizon)
        end = system.wrapped(system.target, start)
        if long_way is not None:
            end[long_way] -= math.copysign(math.tau, end[long_way] - start[long_way])
        states = np.linspace(start, end, steps + 1)
        return Guess.path(states, np.tile(system.holding_input, (steps, 1)), _LINE_PENALTY)

    def direct(self, start: Array, horizon: int) -> Iterator[Guess]:
        """The ways to head straight for the target."""
        yield self.to_target(start, horizon)
        yield self.regulator()
        for i in np.flatnonzero(self._system.angle & ~self._system.references).tolist():
            yield self.to_target(start, horizon, long_way=i)

    def to_rest_points(self, start: Array, horizon: int, incumbent: float) -> Iterator[Guess]:
        """Straight to another equilibrium, to stay there to the end."""
        way = np.minimum(np.arange(horizon + 1) / math.ceil(_LINE * horizon), 1)[:, None]
        for point in self._rest_points:
            if _STAY * horizon * point.cost < incumbent:
                states = start + way * self._system.difference(point.state, start)
                yield Guess.path(states, np.tile(point.inputs, (horizon, 1)), PATH_PENALTY)

    def screened(self, horizon: int) -> Iterator[Guess]:
        """Endless. Neighbours in the order are unlike, so that a few already make a fair test."""
        return (self._made(index, horizon) for index in itertools.count())

    def _screened(self, index: int, horizon: int) -> Guess:
        system, rng = self._system, np.random.default_rng(index)
        kind = _SCREENINGS[index % len(_SCREENINGS)]
        count = math.ceil(kind.effort * min(_SCREENED_STEPS / horizon, MOST_CANDIDATES))
        pieces = random_pieces(system, rng, count, kind.most_pieces, int(kind.patches * count))
        steps = math.ceil(horizon * log_uniform(rng, kind.opening))
        return Guess(
            np.broadcast_to(system.target, (steps + 1, system.n)),
            np.broadcast_to(system.holding_input, (steps, system.m)),
            np.broadcast_to(0.0, (steps, system.m, system.n)),
            defect_penalty=log_uniform(rng, _DEFECT_PENALTY) if kind.defects else 0.0,
            approach_steps=math.ceil(horizon * log_uniform(rng, _APPROACH)) if kind.defects else 0,
            pieces=placed(pieces, 0, steps),
        )


def along(states: Array, inputs: Array) -> Guess:
    """A path that is already nearly right, and should keep its shape."""
    return Guess.path(states, inputs, PATH_PENALTY)
