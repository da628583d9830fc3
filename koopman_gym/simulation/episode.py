"""An episode as three pure functions. Every environment and rollout only drives these Programs.

    reset(uniforms, random)                   -> state, drawn
    step(state, clock, action, drawn, random) -> next_state, next_clock, cost, ending
    observe(state, drawn, random)             -> readings

`clock` is the number of steps taken, and then the horizon, which may be infinite. `drawn` are the
parameters that stay the same within an episode. `uniforms` and `random` are uniform in (0, 1): the
first decide the start, and come from a seeded generator. The others decide all else, and come from
the episode's key; see `kicks`. So a given start changes no draw.

In a step:

1. The action is clipped to the limits.
2. The plant moves. That is a formula if there is one (`closed_form`), and else one Taylor series
   (`taylor`). Where the series fails its tests the step is UNRESOLVED, and `adaptive` takes it.
   Both ask `narrow_features` whether they may have passed over a narrow feature. All three work
   on the `informed_system`, in which the drawn parameters are states.
3. Each angle is brought to within pi of its target.
4. A state that is outside the bounds or NaN, or a cost that is not finite, is a crash, and the step
   has the crash cost.
5. Under noise, a state that has not crashed gets its kick, and 3 and 4 apply again.
6. A step that reaches the horizon without a crash also has the terminal cost.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.compiler.program import Program
from koopman_gym.compiler.traced import Condition, Number, where
from koopman_gym.expressions.codegen import as_function
from koopman_gym.simulation.closed_form import closed_form_step
from koopman_gym.simulation.crashes import NO_CRASH, NOT_FINITE, UNDEFINED, UNRESOLVED
from koopman_gym.simulation.taylor import Motion, series_step
from koopman_gym.systems import angles
from koopman_gym.systems.informed import informed_system
from koopman_gym.systems.system import System

Numbers = Sequence[Number]


class _Arrival(NamedTuple):
    state: Numbers
    cost: Number
    ending: Number


class EpisodePrograms:
    """Get it with `system.derived(EpisodePrograms)`. An `ending` is a number from `crashes`.

    Attributes:
        nominal: What stands for `drawn` in an episode that has no key.
        reading_box: The lowest and the highest value of each reading, (p, 2).
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self.nominal: tuple[float, ...] = tuple(system.variation.nominal.tolist())
        self.reading_box = system.sensors.box(system.observation_box)
        self._kicked = np.flatnonzero(system.noise).tolist()
        self._noisy_readings = np.flatnonzero(system.sensors.noise).tolist()
        self._reset_randoms = _in_pairs(len(self.nominal))
        self._observe_randoms = _in_pairs(len(self._noisy_readings))
        self._step_randoms = _in_pairs(len(self._kicked))

    @cached_property
    def reset(self) -> Program:
        return traced.trace(self._reset, uniforms=self._system.n, random=self._reset_randoms)

    @cached_property
    def step(self) -> Program:
        """It also gives `at_limit`, and the input that was `held`, which is the clipped action.

        An ending of UNDEFINED or below leaves the state as it was, so a step can work in place.
        """
        n, m = self._system.n, self._system.m
        drawn, random = len(self.nominal), self._step_randoms
        return traced.trace(self._step, state=n, clock=2, action=m, drawn=drawn, random=random)

    @cached_property
    def conclusion(self) -> Program:
        """The rest of an UNRESOLVED step, once `adaptive` has `reached` a state and then a cost."""
        n = self._system.n
        random = self._step_randoms
        return traced.trace(self._conclusion, state=n, next_clock=2, reached=n + 1, random=random)

    @cached_property
    def observe(self) -> Program:
        drawn, random = len(self.nominal), self._observe_randoms
        return traced.trace(self._observe, state=self._system.n, drawn=drawn, random=random)

    @property
    def reading_count(self) -> int:
        return len(self.reading_box)

    @cached_property
    def observes_state(self) -> bool:
        """Whether `observe` is the identity, which a driver need not run."""
        operations = self.observe.operations
        readings = [operations[i or 0].detail for i in self.observe.results["readings"]]
        return readings == [("state", i) for i in range(self._system.n)]

    def _reset(self, uniforms: Numbers, random: Numbers) -> dict[str, Numbers]:
        start = self._system.starts.at(uniforms, traced)
        return {"state": self._wrapped(start), "drawn": self._system.variation.at(random)}

    def _observe(self, state: Numbers, drawn: Numbers, random: Numbers) -> dict[str, Numbers]:
        sensors = self._system.sensors
        if not sensors.declared:
            return {"readings": state}
        read = as_function(sensors.expressions, sensors.arguments, traced.FUNCTIONS)
        readings = list(read([*state, *drawn]))
        for i, normal in zip(self._noisy_readings, normals(random), strict=False):
            readings[i] += sensors.noise.item(i) * normal
        return {"readings": readings}

    def _step(
        self, state: Numbers, clock: Numbers, action: Numbers, drawn: Numbers, random: Numbers
    ) -> dict[str, Numbers]:
        u = clipped(self._system, action)
        next_clock = [clock[0] + 1, clock[1]]
        motion = self._motion(state, u, drawn)
        is_finite = traced.all_of([abs(value) < math.inf for value in action])
        arrival = self._checked(state, motion.reached, motion.cost, motion.accurate & is_finite)
        arrival = self._finished(arrival, next_clock, random)
        ending = where(motion.accurate, arrival.ending, UNRESOLVED)
        limits = zip(action, self._system.limits.tolist(), strict=True)
        is_free = traced.all_of([(low < value) & (value < high) for value, (low, high) in limits])
        return {
            "next_state": arrival.state,
            "next_clock": next_clock,
            "cost": [arrival.cost],
            "ending": [where(is_finite, ending, NOT_FINITE)],
            "held": u,
            "at_limit": [where(is_free, 0.0, 1.0)],
        }

    def _conclusion(
        self, state: Numbers, next_clock: Numbers, reached: Numbers, random: Numbers
    ) -> dict[str, Numbers]:
        *x, cost = reached
        arrival = self._finished(self._checked(state, x, cost), next_clock, random)
        return {"next_state": arrival.state, "cost": [arrival.cost], "ending": [arrival.ending]}

    def _motion(self, x: Numbers, u: Numbers, drawn: Numbers) -> Motion:
        moving, n = informed_system(self._system), len(x)
        if (formula := moving.derived(closed_form_step)) is not None:
            *reached, cost = formula([*x, *drawn, *u])
            return Motion(reached[:n], cost, accurate=True)
        if (motion := series_step(moving, [*x, *drawn], u)) is None:
            return Motion(x, 0.0, accurate=False)
        return motion._replace(reached=motion.reached[:n])

    def _checked(
        self, x: Numbers, reached: Numbers, cost: Number, is_valid: Condition = True
    ) -> _Arrival:
        """After a crash the state is still finite: on the bounds, or the old state after a NaN."""
        reached = self._wrapped(reached)
        sides = list(zip(reached, self._system.bounds.tolist(), strict=True))
        on_bounds = [traced.clip(value, low, high) for value, (low, high) in sides]
        ending = NO_CRASH
        for i, (value, (low, high)) in reversed(list(enumerate(sides))):
            ending = where(value < low, 2 * i, where(value > high, 2 * i + 1, ending))
        is_defined = traced.all_of([is_valid, *(value == value for value in reached)])
        if self._system.terms:  # Other costs are finite inside the bounds.
            is_defined &= (cost < math.inf) | (ending != NO_CRASH)
        ending = where(is_defined, ending, UNDEFINED)
        state = [where(is_defined, new, old) for new, old in zip(on_bounds, x, strict=True)]
        return _Arrival(state, where(ending == NO_CRASH, cost, self._system.crash_cost), ending)

    def _finished(self, arrival: _Arrival, next_clock: Numbers, random: Numbers) -> _Arrival:
        """With the kick, and the terminal cost."""
        system = self._system
        if self._kicked:
            arrival = self._after_kick(arrival, random)
        if system.Qf.any():
            is_due = (next_clock[0] == next_clock[1]) & (arrival.ending == NO_CRASH)
            terminal_cost = where(is_due, system.cost.terminal(arrival.state), 0.0)
            arrival = arrival._replace(cost=arrival.cost + terminal_cost)
        return arrival

    def _after_kick(self, arrival: _Arrival, random: Numbers) -> _Arrival:
        x = list(arrival.state)
        for i, normal in zip(self._kicked, normals(random), strict=False):
            x[i] += self._system.kicks.item(i) * normal
        kicked, goes_on = self._checked(arrival.state, x, arrival.cost), arrival.ending == NO_CRASH
        states = zip(kicked.state, arrival.state, strict=True)
        return _Arrival(
            [where(goes_on, new, old) for new, old in states],
            where(goes_on, kicked.cost, arrival.cost),
            where(goes_on, kicked.ending, arrival.ending),
        )

    def _wrapped(self, x: Numbers) -> list[Number]:
        system, result = self._system, list(x)
        for i in np.flatnonzero(system.angle).tolist():
            nearest = angles.near(x[i], system.target.item(i), traced.floor)
            result[i] = traced.clip(nearest, *system.observation_box[i].tolist())  # For round-off
        return result


def _in_pairs(count: int) -> int:
    return count + count % 2


def normals(random: Numbers) -> list[Number]:
    """A standard normal for each uniform, by Box and Muller's method. Ones give zeros."""
    result = []
    for size, turn in zip(random[::2], random[1::2], strict=True):
        radius, angle = traced.sqrt(-2.0 * traced.log(size)), math.tau * turn
        result += [radius * traced.cos(angle), radius * traced.sin(angle)]
    return result


def clipped(system: System, action: Numbers) -> list[Number]:
    limits = zip(action, system.limits.tolist(), strict=True)
    return [traced.clip(value, low, high) for value, (low, high) in limits]
