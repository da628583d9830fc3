"""The search for a pairing and gains with the least cost in simulated episodes.

One loop at a time is tuned by differential evolution, and then all together by the Nelder-Mead
method. Gains under which the linearised plant is unstable do not count, whatever they cost.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import differential_evolution, linear_sum_assignment, minimize

from koopman_agents.arrays import Array
from koopman_agents.pid.loops import Loops
from koopman_agents.pid.signals import Signal
from koopman_agents.working_range import lqr_episodes
from koopman_gym import System, design

_FEW_STARTS, _STARTS = 16, 128  # For one loop's search, and for the joint one
_CHECKED_STARTS, _RARE = 2000, 0.1  # Crashes from a larger share are not for the tuning to mend.
_ALTERNATIVES = 3  # Signals that each input tries
_POPULATION, _GENERATIONS = 8, 30  # The population is for each of a loop's four gains.
_JOINT_TRIALS, _MOST_JOINT_TRIALS = 250, 2000  # For each loop, and in all
_RESTARTS = 3
_UNSTABLE = 1e4  # More than the logarithm of any cost

# A gain is its unit times the sinh of a coordinate, which covers both signs and many sizes.
_RESOLUTION = 0.01  # Of the gain with which a typical error calls for a typical input
_REACH = 11.0
_SHORTEST_FILTER = 0.1  # In steps

_TIME_CONSTANTS = 12.0  # Of each mode in an episode, where there are loads
_INTEGRAL_PRICE = 0.01  # The share of the cost that is spent on a quicker integral
_INTEGRAL_RATES = np.geomspace(0.01, 100, 41)  # Over the length of an episode


@dataclass(frozen=True, eq=False)
class Tuned:
    """`point` (m, 4) has the coordinates of the gains. `score` is the logarithm of their cost."""

    loops: Loops
    point: Array
    score: float

    @property
    def is_stable(self) -> bool:
        return self.score < _UNSTABLE

    @cached_property
    def gains(self) -> Array:
        return _gains(self.loops, self.point)


class Tuner:
    """With `loads` (m,), each episode is run twice, as if under that load and its opposite."""

    def __init__(self, system: System, loads: Array | None) -> None:
        self._system, self._rng = system, design.random_stream("pid tuning")
        self._starts = system.sample_starts(self._rng, _STARTS)
        self._integrals = [None] if loads is None else [loads, -loads]

    def tune(self, given: Mapping[int, Signal], choices: Sequence[Signal]) -> Tuned:
        """`given` has the signals of those inputs that are not left to choose."""
        free = [j for j in range(self._system.m) if j not in given]
        taken = {signal.name for signal in given.values()}
        choices = [signal for signal in choices if signal.name not in taken] or choices
        likeness = (
            self._likeness(choices)
            if free and len(choices) > 1
            else np.ones((self._system.m, len(choices)))
        )
        signals = {j: choices[int(likeness[j].argmax())] for j in free} | dict(given)
        for row, column in zip(*linear_sum_assignment(-likeness[free]), strict=True):
            signals[free[row]] = choices[column]
        loops = Loops(self._system, [signals[j] for j in range(self._system.m)])
        best = self._retuned(loops, np.zeros((self._system.m, 4)), range(self._system.m))
        for j in free:
            for column in np.argsort(-likeness[j])[:_ALTERNATIVES].tolist():
                best = min(best, self._paired(best, j, choices[column], free), key=_score)
        if self._system.m > 1:
            best = self._retuned(best.loops, best.point, range(self._system.m))
        best = self._polished(best)
        for _ in range(_RESTARTS):
            if not (best.is_stable and self._add_crashes(best)):
                break
            best = self._polished(best)
        return self._with_integrals(best)

    def _add_crashes(self, tuned: Tuned) -> bool:
        """The best gains may run along a bound, and cross it from starts that were not tried."""
        starts = self._system.sample_starts(self._rng, _CHECKED_STARTS)
        crashed = starts[design.simulate_all(self._system, starts, tuned.loops.law(tuned.gains))[1]]
        self._starts = np.vstack([self._starts, crashed[:_FEW_STARTS]])
        return 0 < len(crashed) < _RARE * len(starts)

    def _likeness(self, signals: Sequence[Signal]) -> Array:
        """(m, signals): how closely each of LQR's inputs follows each signal in its episodes."""
        system = self._system.nominal
        episodes = lqr_episodes(system, self._starts[:_FEW_STARTS])
        errors = np.vstack([system.difference(one.states[:-1], system.target) for one in episodes])
        inputs = np.vstack([one.inputs for one in episodes]) - system.holding_input
        values = errors @ np.array([signal.slopes for signal in signals]).T
        with np.errstate(all="ignore"):
            inputs, values = (part / np.linalg.norm(part, axis=0) for part in (inputs, values))
            return np.asarray(np.nan_to_num(np.abs(inputs.T @ values)))

    def _paired(self, tuned: Tuned, j: int, signal: Signal, free: list[int]) -> Tuned:
        """With this signal for input j. An input that had it gets j's in return."""
        signals, point = list(tuned.loops.signals), tuned.point.copy()
        if signals[j] is signal:
            return tuned
        changed = [j, *[i for i in free if signals[i] is signal][:1]]
        signals[changed[-1]], signals[j], point[changed] = signals[j], signal, 0.0
        return self._retuned(Loops(self._system, signals), point, changed)

    def _retuned(self, loops: Loops, point: Array, inputs: Sequence[int]) -> Tuned:
        point, score = point.copy(), math.inf
        for j in inputs:

            def of_loop(own: Array, j: int = j) -> float:
                others = np.arange(len(point))[:, None] != j
                return self._scored(loops, np.where(others, point, own), _FEW_STARTS)

            found = differential_evolution(
                of_loop,
                self._box,
                maxiter=_GENERATIONS,
                popsize=_POPULATION,
                tol=0,
                rng=self._rng,
                polish=False,
                x0=point[j].clip(*self._box.T),
            )
            point[j], score = found.x, found.fun
        return Tuned(loops, point, score)

    def _polished(self, tuned: Tuned) -> Tuned:
        loops, m, point = tuned.loops, self._system.m, tuned.point.ravel()
        for size in 0.5 ** np.arange(_RESTARTS):
            inward = np.where(point > np.tile(self._box.mean(axis=1), m), -size, size)
            found = minimize(
                lambda flat: self._scored(loops, flat.reshape(m, 4)),
                point,
                method="Nelder-Mead",
                bounds=np.tile(self._box, (m, 1)),
                options={
                    "initial_simplex": np.vstack([point, point + np.diag(inward)]),
                    "maxfev": min(_JOINT_TRIALS * m, _MOST_JOINT_TRIALS),
                    "adaptive": True,
                    "xatol": 0.02,
                },
            )
            point = found.x
        return Tuned(loops, point.reshape(m, 4), found.fun)

    def _with_integrals(self, tuned: Tuned) -> Tuned:
        """A task without loads has little use for an integral, but a real plant does."""
        loops, best = tuned.loops, tuned
        for j in range(self._system.m):
            allowed, before = best.score + math.log1p(_INTEGRAL_PRICE / self._system.m), best
            for rate in _INTEGRAL_RATES:
                point = before.point.copy()
                point[j, 1] = np.arcsinh(rate * np.sinh(point[j, 0]))
                if abs(point[j, 1]) <= abs(before.point[j, 1]):
                    continue
                if (score := self._scored(loops, point)) > allowed:
                    break
                best = Tuned(loops, point, score)
        return best

    def _scored(self, loops: Loops, point: Array, count: int | None = None) -> float:
        gains = _gains(loops, point)
        if growth := loops.growth(gains):
            return _UNSTABLE + math.log1p(growth / _RESOLUTION)
        laws = (loops.law(gains, integrals) for integrals in self._integrals)
        costs = [design.simulate_all(self._system, self._starts[:count], law).costs for law in laws]
        score = math.log(np.mean(costs) / self._system.scales.cost + 1e-300)
        return score + self._slowness(loops, gains) if len(self._integrals) > 1 else score

    def _slowness(self, loops: Loops, gains: Array) -> float:
        """The last of an offset costs next to nothing, but it is to go, and soon."""
        settled = -loops.rates(gains) * self._system.steps / _TIME_CONSTANTS
        return -float(np.log(settled.clip(_RESOLUTION**2, 1)).sum())

    @cached_property
    def _box(self) -> Array:
        longest = max(self._system.steps, 1 / _SHORTEST_FILTER)
        return np.array([*[[-_REACH, _REACH]] * 3, np.log([_SHORTEST_FILTER, longest])])


def _gains(loops: Loops, point: Array) -> Array:
    system = loops.system
    errors = np.array([np.abs(one.slopes) @ system.scales.states for one in loops.signals])
    units = _RESOLUTION * system.scales.inputs / np.where(errors > 0, errors, 1.0)
    times = [1, 1 / (system.steps * system.dt), math.sqrt(system.steps) * system.dt]
    gains = np.sinh(point[:, :3]) * np.outer(units, times)
    return np.column_stack([gains, system.dt * np.exp(point[:, 3])])


def _score(tuned: Tuned) -> float:
    return tuned.score
