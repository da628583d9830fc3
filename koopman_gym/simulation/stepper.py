"""The episode's Programs in plain floats, for one episode: no arrays and nothing to compile."""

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
from koopman_gym.simulation.episode import EpisodePrograms, clipped
from koopman_gym.simulation.splitmix import FOR_OBSERVE, FOR_RESET, FOR_STEP
from koopman_gym.systems.informed import informed_system
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

State = tuple[float, ...]
Floats = Sequence[float]

NO_HORIZON = math.inf
_NONE: Floats = ()


class Stepper:
    """Get it with `system.derived(Stepper)`. Each function is generated when first needed."""

    def __init__(self, system: System) -> None:
        self._system, self._programs = system, system.derived(EpisodePrograms)
        self._step = float_function(self._programs.step)
        self.random_count = self._programs.step.arguments["random"]
        self.observes_state = self._programs.observes_state

    def start(self, uniforms: Floats) -> State:
        start: State = self._reset(uniforms, self._reset_random(None))[0]
        return start

    def drawn(self, key: int | None) -> State:
        """The parameters of the episode with this key, wherever it starts."""
        if key is None or not self._programs.nominal:
            return self._programs.nominal
        drawn: State = self._reset([0.0] * self._system.n, self._reset_random(key))[1]
        return drawn

    def _reset_random(self, key: int | None) -> Floats:
        return kicks.uniforms(key, FOR_RESET, 0, self._programs.reset.arguments["random"])

    def observe(self, state: State, drawn: State, key: int | None, step: int) -> State:
        if self.observes_state:
            return state
        random = kicks.uniforms(key, FOR_OBSERVE, step, self._programs.observe.arguments["random"])
        readings: State = self._observe(state, drawn, random)[0]
        return readings

    def advance(
        self, state: Floats, clock: Floats, action: Floats, drawn: Floats, random: Floats
    ) -> tuple[State, State, float, float, State]:
        """The episode's `step`, always finished: state, clock, cost, ending and what was held."""
        reached, clock, (cost,), (ending,), held, _ = self._step(
            state, clock, action, drawn, random
        )
        if ending <= UNRESOLVED:
            if ending == NOT_FINITE:
                raise _not_finite(action)
            reached, (cost,), (ending,) = self._conclude(
                state, clock, self._integrate(reached, held, drawn), random
            )
        return reached, clock, cost, ending, held

    def step(self, x: State, action: Floats) -> tuple[State, float, bool]:
        """The plant's step, with no kick or terminal cost: the state, the cost and any crash."""
        quiet = kicks.uniforms(None, FOR_STEP, 0, self.random_count)
        state, _, cost, ending, _ = self.advance(
            x, (0, NO_HORIZON), action, self._programs.nominal, quiet
        )
        return state, cost, ending != NO_CRASH

    def step_rows(self, states: Array, actions: Array) -> tuple[Array, Array, Mask]:
        """`step` for each row: the compiled stepper's interface, with no wait."""
        rows = map(self.step, map(tuple, states.tolist()), actions.tolist())
        results, costs, crashed = map(np.array, zip(*rows, strict=True))
        return results, costs, crashed

    def clip(self, action: Floats) -> State:
        if not all(map(math.isfinite, action)):
            raise _not_finite(action)
        inputs: State = self._clip(action)[0]
        return inputs

    @cached_property
    def _reset(self) -> Callable[..., Any]:
        return float_function(self._programs.reset)

    @cached_property
    def _observe(self) -> Callable[..., Any]:
        return float_function(self._programs.observe)

    @cached_property
    def _conclude(self) -> Callable[..., Any]:
        return float_function(self._programs.conclusion)

    @cached_property
    def _clip(self) -> Callable[..., Any]:
        system = self._system
        return float_function(trace(lambda u: {"input": clipped(system, u)}, u=system.m))

    def _integrate(self, x: State, held: State, drawn: Floats) -> State:
        """The state that is reached, and then the cost."""
        from koopman_gym.simulation.adaptive import AdaptiveStepper  # Most plants never need it.

        stepper = informed_system(self._system).derived(AdaptiveStepper)
        reached, cost = stepper.advance((*x, *drawn), held)
        return (*reached[: len(x)], cost)

    def __reduce__(self) -> tuple[Any, ...]:
        return System.derived, (self._system, Stepper)


class RunningEpisode:
    """One episode on its way. Without a `key` it has no noise, and the nominal parameters.

    `drawn` are parameters to take in place of the key's.
    """

    def __init__(
        self,
        stepper: Stepper,
        start: State,
        key: int | None,
        step: int,
        horizon: float,
        drawn: State | None = None,
    ) -> None:
        self._stepper, self._key = stepper, key
        self.state, self.drawn = start, drawn or stepper.drawn(key)
        self.clock: Floats = (float(step), float(horizon))
        self.observation = stepper.observe(start, self.drawn, key, step)

    def step(self, action: Floats) -> tuple[float, bool, State]:
        """The cost, whether it crashed, and what was held. An error changes nothing."""
        stepper, random = self._stepper, _NONE
        if stepper.random_count:
            random = kicks.uniforms(self._key, FOR_STEP, int(self.clock[0]), stepper.random_count)
        state, self.clock, cost, ending, held = stepper.advance(
            self.state, self.clock, action, self.drawn, random
        )
        self.state = self.observation = state
        if not stepper.observes_state:
            self.observation = stepper.observe(state, self.drawn, self._key, int(self.clock[0]))
        return cost, ending != NO_CRASH, held


def _not_finite(action: Floats) -> InputError:
    return InputError(f"The action must be finite (no NaN or infinity), got {list(action)}.")
