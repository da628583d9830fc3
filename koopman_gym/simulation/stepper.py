"""One step of one environment, in plain floats: no arrays and nothing to compile."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from koopman_gym.compiler.python_code import float_function
from koopman_gym.compiler.traced import trace
from koopman_gym.errors import InputError
from koopman_gym.simulation import kicks
from koopman_gym.simulation.crashes import NO_CRASH, NOT_FINITE, UNRESOLVED
from koopman_gym.simulation.transition import Transition, clipped
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

State = tuple[float, ...]


class Stepper:
    """Get it with `system.derived(Stepper)`."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._step = float_function(system.derived(Transition).step)
        self._clip = float_function(trace(lambda u: {"input": clipped(system, u)}, u=system.m))

    def clip(self, action: Sequence[float]) -> State:
        if not all(map(math.isfinite, action)):
            raise InputError(f"The action must be finite (no NaN or infinity), got {list(action)}.")
        inputs: State = self._clip(action)[0]
        return inputs

    def step(self, x: State, action: Sequence[float]) -> tuple[State, float, bool]:
        """The next state before any kick, the step's cost, and whether it crashed."""
        state, (cost,), (ending,), _, _ = self._step(x, action)
        if ending == NO_CRASH:
            return state, cost, False
        if ending in (UNRESOLVED, NOT_FINITE):
            state, (cost,), (ending,) = self._conclude(x, self._resolve(x, self.clip(action)))
        return state, cost, ending != NO_CRASH

    def kicked_step(
        self, x: State, action: Sequence[float], counter: int
    ) -> tuple[State, float, bool]:
        """`step`, and then the kick that an episode gets at this `counter`; see `kicks`."""
        state, cost, crashed = self.step(x, action)
        if crashed:
            return state, cost, True
        uniforms = kicks.uniforms(counter, self._system.derived(kicks.pair_count))
        state, (cost,), (ending,) = self._kick(state, (cost,), (NO_CRASH,), uniforms)
        return state, cost, ending != NO_CRASH

    def step_rows(
        self, states: Array, actions: Array, counters: kicks.Keys | None = None
    ) -> tuple[Array, Array, Mask]:
        """A step for each row: the compiled stepper's interface, with no wait."""
        given = (map(tuple, states.tolist()), actions.tolist())
        if counters is None:
            rows = map(self.step, *given)
        else:
            rows = map(self.kicked_step, *given, counters.tolist())
        results, costs, crashed = map(np.array, zip(*rows, strict=True))
        return results, costs, crashed

    @cached_property
    def _conclude(self) -> Callable[..., Any]:
        return float_function(self._system.derived(Transition).conclusion)

    @cached_property
    def _kick(self) -> Callable[..., Any]:
        return float_function(self._system.derived(Transition).kick)

    def _resolve(self, x: State, u: State) -> State:
        """The state that is reached, and then the cost."""
        from koopman_gym.simulation.adaptive import AdaptiveStepper  # Most plants never need it.

        reached, cost = self._system.derived(AdaptiveStepper).advance(x, u)
        return (*reached, cost)
