"""What a step means. The single, the vector and the compiled path all run these Programs.

1. The action is clipped to the limits.
2. The plant moves. That is a formula if there is one (`closed_form`), and else one Taylor series
   (`taylor`). Where the series fails its tests the step is UNRESOLVED, and `adaptive` takes it.
   Both ask `watch` whether they may have passed over a narrow feature.
3. Each angle is brought to within pi of its target.
4. A state that is outside the bounds or NaN, or a cost that is not finite, is a crash, and the step
   is charged for that.
5. Under noise, a state that has not crashed gets its kick, and 3 and 4 apply again.

Whoever counts the steps adds `System.terminal_costs` to the last one.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.compiler.program import Program
from koopman_gym.compiler.traced import Number, where
from koopman_gym.simulation.closed_form import closed_form_step
from koopman_gym.simulation.crashes import NO_CRASH, NOT_FINITE, UNDEFINED, UNRESOLVED
from koopman_gym.simulation.kicks import pair_count
from koopman_gym.simulation.taylor import Motion, evaluate, series_step
from koopman_gym.systems import angles
from koopman_gym.systems.system import System

Numbers = Sequence[Number]


class Transition:
    """Get it with `system.derived(Transition)`. An `ending` is a number from `crashes`."""

    def __init__(self, system: System) -> None:
        self._system = system

    @cached_property
    def step(self) -> Program:
        """From `x` and `action` to `state`, `cost`, `ending`, the `input` and `at_limit`."""
        return traced.trace(self._step, x=self._system.n, action=self._system.m)

    @cached_property
    def conclusion(self) -> Program:
        """For a step that `adaptive` took from `x`, and that `reached` a state and then a cost:
        `state`, `cost` and `ending`."""
        n = self._system.n
        return traced.trace(
            lambda x, reached: self._conclude(x, reached[:n], reached[n]), x=n, reached=n + 1
        )

    @cached_property
    def kick(self) -> Program:
        """From a step's results, as `x`, `charge` and `before`, and from `uniforms`, to its
        `state`, `cost` and `ending` after the kick."""
        system = self._system
        count = 2 * pair_count(system)
        return traced.trace(self._kick, x=system.n, charge=1, before=1, uniforms=count)

    def _kick(
        self, x: Numbers, charge: Numbers, before: Numbers, uniforms: Numbers
    ) -> dict[str, Numbers]:
        normals = []  # By Box and Muller's method
        for size, turn in zip(uniforms[::2], uniforms[1::2], strict=True):
            radius, angle = traced.sqrt(-2.0 * traced.log(size)), math.tau * turn
            normals += [radius * traced.cos(angle), radius * traced.sin(angle)]
        kicked, deviations = list(x), self._system.kicks
        for i, normal in zip(np.flatnonzero(self._system.noise).tolist(), normals, strict=False):
            kicked[i] += deviations.item(i) * normal
        after, goes_on = self._conclude(x, kicked, charge[0]), before[0] == NO_CRASH
        return {
            name: [where(goes_on, new, old) for new, old in zip(after[name], olds, strict=True)]
            for name, olds in (("state", x), ("cost", charge), ("ending", before))
        }

    def _step(self, x: Numbers, action: Numbers) -> dict[str, Numbers]:
        u = clipped(self._system, action)
        motion = self._motion(x, u)
        outcome = self._conclude(x, motion.reached, motion.cost)
        ending = where(motion.accurate, outcome["ending"][0], UNRESOLVED)
        is_finite = traced.all_of([abs(value) < math.inf for value in action])
        limits = zip(action, self._system.limits.tolist(), strict=True)
        is_free = traced.all_of([(low < value) & (value < high) for value, (low, high) in limits])
        return outcome | {
            "ending": [where(is_finite, ending, NOT_FINITE)],
            "input": u,
            "at_limit": [where(is_free, 0.0, 1.0)],
        }

    def _motion(self, x: Numbers, u: Numbers) -> Motion:
        system = self._system
        if (formula := system.derived(closed_form_step)) is not None:
            *reached, cost = evaluate(system, formula, x, u)
            return Motion(reached, cost, accurate=True)
        return series_step(system, x, u) or Motion(x, 0.0, accurate=False)

    def _conclude(self, x: Numbers, reached: Numbers, cost: Number) -> dict[str, Numbers]:
        """After a crash the state is still finite: on the bounds, or the old state after a NaN."""
        reached = self._wrapped(reached)
        sides = list(zip(reached, self._system.bounds.tolist(), strict=True))
        on_bounds = [traced.clip(value, low, high) for value, (low, high) in sides]
        ending = NO_CRASH
        for i, (value, (low, high)) in reversed(list(enumerate(sides))):
            ending = where(value < low, 2 * i, where(value > high, 2 * i + 1, ending))
        is_defined = traced.all_of([value == value for value in reached])
        if self._system.terms:  # Other costs are finite inside the bounds.
            is_defined &= (cost < math.inf) | (ending != NO_CRASH)
        ending = where(is_defined, ending, UNDEFINED)
        return {
            "state": [where(is_defined, new, old) for new, old in zip(on_bounds, x, strict=True)],
            "cost": [where(ending == NO_CRASH, cost, self._system.crash_cost)],
            "ending": [ending],
        }

    def _wrapped(self, x: Numbers) -> list[Number]:
        system, result = self._system, list(x)
        for i in np.flatnonzero(system.angle).tolist():
            nearest = angles.near(x[i], system.target.item(i), traced.floor)
            result[i] = traced.clip(nearest, *system.observation_box[i].tolist())  # For round-off
        return result


def clipped(system: System, action: Numbers) -> list[Number]:
    limits = zip(action, system.limits.tolist(), strict=True)
    return [traced.clip(value, low, high) for value, (low, high) in limits]
