"""First guesses for the optimiser, of unlike kinds. A System always gets the same ones.

Each opens in its own way: with pushes, a square wave, or feedback that pumps energy in. It then
either hands over to the regulator, or is drawn to the target by jumps.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from koopman_gym.optimum.plan import Guess, Plan
from koopman_gym.simulation.symbolic import linearised
from koopman_gym.systems.scales import usual_inputs
from koopman_gym.systems.system import System
from koopman_gym.values import Array

# Ranges to draw from, uniformly in the logarithm.
_OPENING = (0.02, 0.5)  # Of the horizon
_APPROACH = (0.03, 0.3)  # Of the horizon
_PUMP_GAIN = (0.03, 10.0)  # In widths of the limits, for a state at its scale
_RIGIDITY = (40.0, 400.0)  # Less forgets the opening; more cannot reshape it.

_LINE = 0.1  # Of the horizon
_LINE_RIGIDITY = 130.0
_PATH_RIGIDITY = 1000.0
_FIRM_RIGIDITY = (3000.0, 6000.0)
_PACES = (0.85, 1.15, 0.95, 1.05)
_SWITCHES = 3  # The first ones matter most.
_OVERDRIVE = 1.5  # Levels are drawn this far past the limits, so that many are at a limit.
_GENTLE = 0.1  # Of the way to the limits
_MOST_LEVELS = 4
_MOST_SWINGS = 7

Opening = tuple[Array, Array]  # Levels (k, m) from -1 to 1, and gains (k, m, n)


class Guesses:
    """A rigidity here says how many times a good plan's cost it is to jump to the target."""

    def __init__(self, system: System, horizon: int) -> None:
        self._system, self._horizon = system, horizon
        self._room = usual_inputs(system) - system.holding_input[:, None]
        # A pump pushes along the states that each input drives, as a child does on a swing.
        driven = (
            np.nan_to_num(linearised(system).B[: system.n].T, posinf=0, neginf=0)
            / system.scales.states
        )
        largest = np.abs(driven).max(axis=1, keepdims=True)
        self._pump = driven / np.where(largest > 0, largest, 1) / system.scales.states
        self._pump *= np.diff(self._room)
        self._made: dict[tuple[int, bool], Guess] = {}

    def in_order(self, start: Array) -> Iterator[Guess]:
        """Endless. Neighbours in the order are unlike, so that a few already make a fair test."""
        yield self.straight_line(start)
        yield self.regulator()
        for i in np.flatnonzero(self._system.angle & ~self._system.references).tolist():
            yield self.straight_line(start, long_way=i)
        for index in itertools.count(0, 2):
            for jumps, mirrored in itertools.product((False, True), (0, 1)):
                key = (index + mirrored, jumps)
                if key not in self._made:
                    self._made[key] = self._make(*key)
                yield self._made[key]

    def regulator(self) -> Guess:
        system = self._system
        return Guess(
            system.target[None], np.zeros((0, system.m)), np.zeros((0, system.m, system.n))
        )

    def straight_line(self, start: Array, long_way: int | None = None) -> Guess:
        """To the target. The angle `long_way` goes round the other way."""
        system, steps = self._system, math.ceil(_LINE * self._horizon)
        end = system.wrapped(system.target, start)
        if long_way is not None:
            end[long_way] -= math.copysign(math.tau, end[long_way] - start[long_way])
        states = np.linspace(start, end, steps + 1)
        return Guess.path(states, np.tile(system.holding_input, (steps, 1)), _LINE_RIGIDITY)

    def _make(self, index: int, jumps: bool) -> Guess:
        """Guesses 2 i and 2 i + 1 are of one kind, and set off opposite ways round."""
        system = self._system
        pair, mirrored = divmod(index, 2)
        rng = np.random.default_rng([index, jumps])
        kinds = (self._gentle, self._pumps, self._wave, self._pushes)
        kind = kinds[pair % 4] if jumps else kinds[::-1][pair % 3]
        levels, gains = kind(rng, self._steps(rng, _OPENING))
        levels = levels * np.copysign(1, levels[0, 0]) * (-1 if mirrored else 1)
        inputs = system.holding_input + levels * np.where(
            levels > 0, self._room[:, 1], -self._room[:, 0]
        )
        states = np.tile(system.target, (len(inputs) + 1, 1))
        if not jumps:
            return Guess(states, inputs, gains)
        approach = self._steps(rng, _APPROACH)
        return Guess(states, inputs, gains, _log_uniform(rng, _RIGIDITY), approach)

    def _steps(self, rng: np.random.Generator, shares: tuple[float, float]) -> int:
        return math.ceil(self._horizon * _log_uniform(rng, shares))

    def _open_loop(self, levels: Array) -> Opening:
        return levels.clip(-1, 1), np.zeros((*levels.shape, self._system.n))

    def _gentle(self, rng: np.random.Generator, steps: int) -> Opening:
        return self._open_loop(np.tile(_GENTLE * rng.standard_normal(self._system.m), (steps, 1)))

    def _pushes(self, rng: np.random.Generator, steps: int) -> Opening:
        count = rng.integers(1, _MOST_LEVELS, endpoint=True)
        levels = rng.uniform(-_OVERDRIVE, _OVERDRIVE, (count, self._system.m))
        switches = np.sort(rng.random(count - 1)) * steps
        return self._open_loop(levels[np.searchsorted(switches, np.arange(steps))])

    def _wave(self, rng: np.random.Generator, steps: int) -> Opening:
        swings = rng.integers(2, _MOST_SWINGS, endpoint=True)
        heights = rng.choice([-1, 1], self._system.m) * rng.uniform(0.3, _OVERDRIVE, self._system.m)
        signs = (-1.0) ** np.floor(rng.random() + swings * np.arange(steps) / steps)
        return self._open_loop(np.outer(signs, heights))

    def _pumps(self, rng: np.random.Generator, steps: int) -> Opening:
        levels, gains = self._open_loop(np.zeros((steps, self._system.m)))
        kick = rng.integers(1, steps // 3 + 1, endpoint=True)
        levels[:kick] = rng.choice([-1, 1], self._system.m)
        gains[kick:] = self._pump * _log_uniform(rng, _PUMP_GAIN)
        return levels, gains


def along(states: Array, inputs: Array) -> Guess:
    """A path that is already nearly right, and should keep its shape."""
    return Guess.path(states, inputs, _PATH_RIGIDITY)


def firmly(paths: list[Guess]) -> list[Guess]:
    """Slower to solve, but a narrow optimum is less apt to slide into a broad and costlier one.

    Each gets its own rigidity, because paths that are alike would fail alike.
    """
    rigidities = np.geomspace(*_FIRM_RIGIDITY, len(paths)).tolist()
    return [replace(path, rigidity=firm) for path, firm in zip(paths, rigidities, strict=True)]


def variations(plan: Plan, limits: Array, horizon: int) -> list[Guess]:
    """The plan played quicker and slower, and with a switch of limits a step sooner or later."""
    guesses, length = [], len(plan.inputs)
    for pace in _PACES:
        steps = np.rint(pace * np.arange(min(math.ceil(length / pace), horizon) + 1)).astype(int)
        inputs = plan.inputs[steps[:-1].clip(max=length - 1)]
        guesses.append(along(plan.states[steps.clip(max=length)], inputs))
    switches = np.abs(np.diff(plan.inputs, axis=0)) >= np.diff(limits)[:, 0]
    for k, j in np.argwhere(switches)[:_SWITCHES]:
        for changed, copied in ((k, k + 1), (k + 1, k)):
            inputs = plan.inputs.copy()
            inputs[changed, j] = inputs[copied, j]
            guesses.append(Guess(plan.states, inputs, plan.gains))
    return guesses


def _log_uniform(rng: np.random.Generator, ends: tuple[float, float]) -> float:
    return float(np.exp(rng.uniform(*np.log(ends))))
