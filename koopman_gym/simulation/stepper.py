"""One step of one environment, in plain floats: no arrays and nothing to compile."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.simulation import tableau
from koopman_gym.systems import codegen
from koopman_gym.systems.codegen import function_source, numbered, packed
from koopman_gym.systems.system import System
from koopman_gym.systems.values import Array, Mask

State = tuple[float, ...]
Attempt = Callable[[State, State, float], tuple[State, float, bool]]

_MAX_SUBSTEPS = 64  # Past this, SciPy's stiff solver is quicker than plain Python.


class Stepper:
    """Get it with `system.derived(Stepper)`."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._crash_cost = system.crash_cost
        functions = {**codegen.FLOAT_FUNCTIONS, "limited": _limited}
        generated = codegen.define(_source(system), functions)
        self.clip: Callable[[Sequence[float]], State] = generated["clip"]
        self._effort: Callable[[State], float] = generated["effort"]
        self._inside: Callable[[State], bool] = generated["inside"]
        substeps = [2**level for level in range(_MAX_SUBSTEPS.bit_length())]
        self._attempts: dict[int, Attempt] = {
            count: generated["attempt_for"](system.dt / count) for count in substeps
        }
        self._whole_step = self._attempts[1]

    def step(self, x: State, action: Sequence[float]) -> tuple[State, float, bool]:
        """The next state, the step's cost, and whether the state left the bounds."""
        u = self.clip(action)
        effort = self._effort(u)
        try:
            y, cost, accurate = self._whole_step(x, u, effort)
        except (ArithmeticError, ValueError):
            y, cost, accurate = (math.nan,) * len(x), math.nan, self._system.discrete
        if not accurate:
            y, cost = self._refine(x, u, effort, (*y, cost))
        if self._inside(y):
            return y, cost, False
        return self._last_seen(x, y), self._crash_cost, True

    def step_rows(self, states: Array, actions: Array) -> tuple[Array, Array, Mask]:
        """`step` for each row: the compiled stepper's interface, with no wait."""
        rows = map(self.step, map(tuple, states.tolist()), actions.tolist())
        results, costs, crashed = map(np.array, zip(*rows, strict=True))
        return results, costs, crashed

    def _refine(self, x: State, u: State, effort: float, coarse: State) -> tuple[State, float]:
        for count, attempt in list(self._attempts.items())[1:]:
            y, cost = x, effort
            try:
                for _ in range(count):
                    y, cost, _ = attempt(y, u, cost)
            except (ArithmeticError, ValueError):
                cost = math.nan
            fine = (*y, cost)
            if all(
                abs(a - b) < tableau.REFINED_TOLERANCE * (1 + abs(a))
                for a, b in zip(fine, coarse, strict=True)
            ):
                return y, cost
            coarse = fine
        from koopman_gym.simulation.careful import CarefulStepper  # SciPy is slow to import.

        result = self._system.derived(CarefulStepper).advance(x, u)
        return result[:-1], result[-1] + effort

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
    x, u, y = numbered("x", system.n), numbered("u", system.m), numbered("y", system.n)
    inputs = dict(zip(system.input_symbols, u, strict=True))
    clip = [
        f"if not {low!r} <= {name} <= {high!r}: {name} = limited({name}, {low!r}, {high!r})"
        for name, (low, high) in zip(u, system.limits.tolist(), strict=True)
    ]
    inside = " and ".join(
        f"{low!r} <= {name} <= {high!r}"
        for name, (low, high) in zip(y, system.bounds.tolist(), strict=True)
    )
    effort = codegen.assignments(["cost"], [system.input_cost], inputs)
    weights, body = ([], _map_body(system)) if system.discrete else _flow_body(system)
    unpack = [f"{packed(x)} = x", f"{packed(u)} = u"]
    attempt = function_source("attempt(x, u, cost)", unpack + body)
    return [
        *function_source("clip(u)", [unpack[1], *clip, f"return {packed(u)}"]),
        *function_source("effort(u)", [unpack[1], *effort, "return cost"]),
        *function_source("inside(y)", [f"{packed(y)} = y", f"return {inside}"]),
        *function_source("attempt_for(h)", [*weights, *attempt, "return attempt"]),
    ]


def _rates(system: System, point: str, targets: Sequence[str]) -> list[str]:
    """Lines that set `targets` to the right-hand side, and then to the cost rate if it has one."""
    names = numbered(point, system.n) + numbered("u", system.m)
    variables: dict[Any, str] = dict(
        zip(system.state_symbols + system.input_symbols, names, strict=True)
    )
    expressions = [*system.expressions, system.state_cost]
    return codegen.assignments(targets, expressions[: len(targets)], variables)


def _map_body(system: System) -> list[str]:
    y = numbered("y", system.n)
    return [*_rates(system, "x", [*y, "rate"]), f"return {packed(y)}, cost + rate, True"]


def _flow_body(system: System) -> tuple[list[str], list[str]]:
    """The tableau times the step h, and one unrolled step. Index n is the cost."""
    n = system.n
    rows = (*tableau.STAGES, tableau.ERROR)
    weights = [f"a{r}_{s} = h*{a!r}" for r, row in enumerate(rows) for s, a in enumerate(row) if a]

    def combination(r: int, i: int) -> str:
        return " + ".join(f"a{r}_{s}*k{s}_{i}" for s, a in enumerate(rows[r]) if a)

    body = _rates(system, "x", numbered("k0_", n + 1))
    for r in range(len(tableau.STAGES)):
        body += [f"y{i} = x{i} + {combination(r, i)}" for i in range(n)]
        # The second slope has no weight in the result, so its cost rate is never needed.
        body += _rates(system, "y", numbered(f"k{r + 1}_", n + (r > 0)))
    body.append(f"y{n} = cost + {combination(len(rows) - 2, n)}")
    accurate = " and ".join(
        f"abs({combination(len(rows) - 1, i)}) < {tableau.FIRST_TOLERANCE!r}*(1.0 + abs(y{i}))"
        for i in range(n + 1)
    )
    return weights, [*body, f"return {packed(numbered('y', n))}, y{n}, {accurate}"]
