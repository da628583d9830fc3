"""The exact optimum among policies that have only the readings.

Where the exact law u*(x) holds, completing the square shows that any policy costs

    J*(x0) + sum over steps of E (u - u*)' (R + B'PB) (u - u*).

Call the states that no sensor gives exactly hidden. If they start Gaussian, and enter the lifted
model and the readings only linearly, they stay Gaussian given the readings, with a covariance that
no input changes. u* is linear in them, so u* at the Kalman filter's mean makes each term least.

This filter has gains worked out ahead from the lifted model, and shares nothing with `estimation`.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy

from koopman_gym.compiler import traced
from koopman_gym.compiler.traced import Argument, Number
from koopman_gym.expressions.codegen import as_function
from koopman_gym.expressions.functions import Expr
from koopman_gym.koopman.closure import closure_under_noise
from koopman_gym.optimum.exact.riccati import ExactOptimum, has_exact_optimum
from koopman_gym.simulation.episode import clipped
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.systems.fields import is_linear
from koopman_gym.systems.system import System
from koopman_gym.values import Array

Numbers = Sequence[Number]

_CLEAR_OF_BOUNDS = 6.0  # Deviations. A start that is clipped sooner is not Gaussian.
_BLUR = 1e-7  # In scales. As noise on each reading, it keeps exact sensors from being singular.


def broken_condition(system: System) -> str | None:
    """Why the argument above fails for this System, or None if it holds but for the limits."""
    if system.vary:
        return "parameters are drawn"
    if not has_exact_optimum(system.nominal):
        return "the plant has no exact law"
    model, starts = system.nominal.derived(closure_under_noise).model, system.starts
    assert model is not None
    nonlinear = {x for y in model.expressions[system.n :] for x in y.free_symbols}
    hidden = np.flatnonzero(~system.sensors.exactly_read).tolist()
    for i in hidden:
        name, room = system.states[i], np.abs(system.bounds[i] - starts.middle[i]).min()
        if system.state_symbols[i] in nonlinear or system.angle[i]:
            return f"{name} acts nonlinearly, and is not read exactly"
        if starts.spread[i] > starts.deviation[i]:
            return f"{name} starts uniformly, and is not read exactly"
        if room < _CLEAR_OF_BOUNDS * starts.deviation[i]:
            return f"the bounds of {name} cut into its Gaussian start"
    symbols = [system.state_symbols[i] for i in hidden]
    for name, reading in zip(system.readings, system.sensors.expressions, strict=True):
        if not is_linear(_part_in(reading, symbols)):
            return f"the reading {name} is nonlinear in a state that is not read exactly"
    return None


def _part_in(expression: Expr, symbols: list[Expr]) -> Expr:
    """The sum of the terms that have any of the symbols."""
    terms = sympy.Add.make_args(expression)
    return sympy.Add(*(term for term in terms if not term.free_symbols.isdisjoint(symbols)))


class SensedOptimum:
    """Get it with `system.derived(SensedOptimum)`, if no condition is broken.

    The filter's measurements are the states that are read exactly, and then all other readings.
    """

    def __init__(self, system: System) -> None:
        self._system, self._informed = system, system.nominal.derived(ExactOptimum)
        sensors, n = system.sensors, system.n
        self._hidden, self._exact = np.flatnonzero(~sensors.exactly_read), sensors.exact_sensors
        self._others = [i for i in range(len(sensors.names)) if i not in self._exact.values()]
        symbols = [system.state_symbols[i] for i in self._hidden]
        self._C = np.vstack([np.eye(n)[list(self._exact)], np.zeros((len(self._others), n))])
        for row, i in enumerate(self._others, len(self._exact)):
            linear = _part_in(sensors.expressions[i], symbols)
            self._C[row, self._hidden] = [float(linear.diff(x)) for x in symbols]
        self._noise = np.pad(sensors.noise[self._others], (len(self._exact), 0))
        self._F = self._informed.state_motion[:, self._hidden]
        self._gains = self._kalman_gains()

    def cost(self, start: Array) -> float:
        """The expected cost from this true start, whatever the limits."""
        system, hidden = self._system, self._hidden
        error = np.where(system.sensors.exactly_read, 0.0, start - system.starts.middle)
        moment, price = np.outer(error, error), 0.0
        for step, gain in enumerate(self._gains):
            after, moment = self._moments(moment, gain, self._noise)
            price += np.sum(self._informed.error_weight(step)[np.ix_(hidden, hidden)] * after)
        return float(self._informed.costs(start[None])[0][0] + price)

    @cached_property
    def law(self) -> FeedbackLaw:
        """Its memory is the state that it expects."""
        system, sensors, informed = self._system, self._system.sensors, self._informed
        others = [sensors.expressions[i] for i in self._others]
        read = as_function(others, system.state_symbols, traced.FUNCTIONS)
        offsets, used = sensors.read(np.zeros(system.n)), self._gains.any(axis=0)

        def law(x: Numbers, step: Numbers, table: Argument, memory: Numbers) -> dict[str, Numbers]:
            state, innovations = np.array(list(memory), dtype=object), []
            for variable, i in self._exact.items():
                state[variable] = (x[i] - offsets.item(i)) / sensors.slopes.item(i, variable)
                innovations.append(state[variable] - memory[variable])
            innovations += [x[i] - y for i, y in zip(self._others, read([*state]), strict=True)]
            gain, count = np.zeros(used.shape, dtype=object), int(used.sum())
            if count:
                gain[used] = table.stretch(len(informed.law.table) + step[0] * count, count)
            state[self._hidden] += gain @ np.array(innovations, dtype=object)
            given = {"x": [*state], "step": step, "table": table}
            action = traced.run(informed.law.program, given)["action"]
            following = informed.traced_step([*state], clipped(system, action))
            return {"action": action, "next_memory": following}

        numbers = np.append(informed.law.table, self._gains[:, used])
        program = traced.trace(law, x=len(offsets), step=1, table=len(numbers), memory=system.n)
        return FeedbackLaw(program, numbers, tuple(system.starts.middle.tolist()))

    def _kalman_gains(self) -> Array:
        """(steps, hidden states, measurements)."""
        system, C = self._system, self._C
        sizes = np.abs(C) @ system.scales.states
        noise = np.hypot(self._noise, _BLUR * np.where(sizes > 0, sizes, 1.0))
        P, gains = np.diag(system.starts.spread**2), []
        for _ in range(system.steps):
            S = C @ P @ C.T + np.diag(noise**2)
            units = np.sqrt(S.diagonal())[:, None]
            gain = np.linalg.solve(S / units / units.T, C @ P[:, self._hidden] / units) / units
            gains.append(gain.T)
            _, P = self._moments(P, gain.T, noise)
        return np.array(gains)

    def _moments(self, before: Array, gain: Array, noise: Array) -> tuple[Array, Array]:
        """Second moments of the error: the hidden states' after a reading, and all states' before
        the next, from theirs `before` this one."""
        kept = np.eye(self._system.n)[self._hidden] - gain @ self._C
        after = kept @ before @ kept.T + (gain * noise**2) @ gain.T
        return after, self._F @ after @ self._F.T + np.diag(self._system.kicks**2)
