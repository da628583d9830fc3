"""One step of one environment, in plain floats: no arrays and nothing to compile."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.expressions import codegen
from koopman_gym.expressions.codegen import function_source, numbered, packed
from koopman_gym.simulation.closed_form import closed_form_step
from koopman_gym.simulation.taylor import series_step
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

State = tuple[float, ...]
Attempt = Callable[[State, State], tuple[State, float, bool]]


class Stepper:
    """Get it with `system.derived(Stepper)`."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._crash_cost = system.crash_cost
        generated = codegen.define(
            _source(system), {**codegen.FLOAT_FUNCTIONS, "limited": _limited}
        )
        self.clip: Callable[[Sequence[float]], State] = generated["clip"]
        self._inside: Callable[[State], bool] = generated["inside"]
        self._whole_step: Attempt = generated["attempt"]

    def step(self, x: State, action: Sequence[float]) -> tuple[State, float, bool]:
        """The next state, the step's cost, and whether the state left the bounds."""
        u = self.clip(action)
        try:
            y, cost, accurate = self._whole_step(x, u)
        except (ArithmeticError, ValueError):
            y, cost, accurate = (math.nan,) * len(x), math.nan, self._system.discrete
        if not accurate:
            y, cost = self._adaptive_step(x, u)
        if self._inside(y):
            return y, cost, False
        return self._last_seen(x, y), self._crash_cost, True

    def step_rows(self, states: Array, actions: Array) -> tuple[Array, Array, Mask]:
        """`step` for each row: the compiled stepper's interface, with no wait."""
        rows = map(self.step, map(tuple, states.tolist()), actions.tolist())
        results, costs, crashed = map(np.array, zip(*rows, strict=True))
        return results, costs, crashed

    def _adaptive_step(self, x: State, u: State) -> tuple[State, float]:
        from koopman_gym.simulation.adaptive import AdaptiveStepper  # Most plants never need it.

        return self._system.derived(AdaptiveStepper).advance(x, u)

    def _last_seen(self, x: State, y: State) -> State:
        """A finite observation for a crash: on the bounds, or the old state after a NaN."""
        if any(map(math.isnan, y)):
            return x
        bounds = self._system.bounds.tolist()
        return tuple(min(max(v, low), high) for v, (low, high) in zip(y, bounds, strict=True))


def _limited(value: float, low: float, high: float) -> float:
    if not math.isfinite(value):
        raise InputError(f"The action must be finite (no NaN or infinity), got {value}.")
    return low if value < low else high


def _source(system: System) -> list[str]:
    u, y = numbered("u", system.m), numbered("y", system.n)
    clip = [
        f"if not {low!r} <= {name} <= {high!r}: {name} = limited({name}, {low!r}, {high!r})"
        for name, (low, high) in zip(u, system.limits.tolist(), strict=True)
    ]
    inside = " and ".join(
        f"{low!r} <= {name} <= {high!r}"
        for name, (low, high) in zip(y, system.bounds.tolist(), strict=True)
    )
    effort = codegen.assignments(["cost"], [system.input_cost], system.variable_names("x"))
    if (formula := system.derived(closed_form_step)) is not None:
        body = codegen.assignments([*y, f"y{system.n}"], formula, system.variable_names("x"))
        body.append("accurate = True")
    elif (series := series_step(system, repr)) is not None:
        body = effort + series
    else:
        body = ["return x, 0.0, False"]
    return [
        *function_source("clip(u)", [f"{packed(u)} = u", *clip, f"return {packed(u)}"]),
        *function_source("inside(y)", [f"{packed(y)} = y", f"return {inside}"]),
        *_attempt(system, body),
    ]


def _attempt(system: System, body: Sequence[str]) -> list[str]:
    x, u, y = (
        packed(numbered(*names))
        for names in zip("xuy", (system.n, system.m, system.n), strict=True)
    )
    lines = [f"{x} = x", f"{u} = u", *body, f"return {y}, y{system.n}, accurate"]
    return function_source("attempt(x, u)", lines)
