"""A PID loop for each input, in parallel form, sampled by backward differences:

    e = set point - signal
    u = holding input + kp e + ki (sum of e dt) + kd d,     tf d' + d = e'

The sum stands still while it would push the input further past a limit (conditional integration).
The derivative is 0 in the first step. Gains are an array (m, 4) of kp, ki, kd and tf.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.pid.signals import Signal
from koopman_gym import System, design
from koopman_gym.design import FeedbackLaw, traced

GAINS = ("kp", "ki", "kd", "tf")

_NEUTRAL = 1e-7  # A step's growth. Round-off splits a repeated eigenvalue by nearly this.


class Loops:
    """`signals` has one for each input. Measured disturbances are fed forward, by a static gain."""

    def __init__(self, system: System, signals: Sequence[Signal]) -> None:
        self.system, self.signals = system, tuple(signals)

    def law(self, gains: Array, integrals: Array | None = None) -> FeedbackLaw:
        """`integrals` (m,) are those that it begins with; 0 by default."""
        m = self.system.m
        memory = np.append(np.zeros(m) if integrals is None else integrals, np.zeros(2 * m + 1))
        return FeedbackLaw(self._program, gains.ravel().copy(), tuple(memory.tolist()))

    def growth(self, gains: Array) -> float:
        """Of the growing modes in a step, added up. 0 if there is none."""
        rates = self.rates(gains)
        return float(rates[rates > _NEUTRAL].sum())

    def rates(self, gains: Array) -> Array:
        """The logarithm of each mode's growth in a step of the linearised closed loop."""
        (A, B), (kp, ki, kd, tf), dt = self._linearised, gains.T, self.system.dt
        n, m = B.shape
        # Each is a matrix on the state, the integrals, the derivatives and the last errors.
        state, integral, derivative, last = np.split(np.eye(n + 3 * m), n + m * np.arange(3))
        error = -self._slopes @ state
        derivative = (tf[:, None] * derivative + error - last) / (tf + dt)[:, None]
        integral = integral + (ki * dt)[:, None] * error
        inputs = kp[:, None] * error + integral + kd[:, None] * derivative
        closed = np.vstack([A @ state + B @ inputs, integral, derivative, error])
        return np.asarray(np.log(np.abs(np.linalg.eigvals(closed)) + 1e-300))

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        sampled, steered = self.system.derived(_sampled), ~self.system.references
        return sampled[0][np.ix_(steered, steered)], sampled[1][steered]

    @cached_property
    def _slopes(self) -> Array:
        return np.array([signal.slopes[~self.system.references] for signal in self.signals])

    @cached_property
    def _program(self) -> Any:
        system, m = self.system, self.system.m
        names = system.observer.disturbances if system.observer else ()
        columns = [system.states.index(name) for name in names]
        forward = self._feed_forward(columns).astype(object)

        def step(values: Any, memory: Any, table: Any) -> tuple[list[Any], list[Any]]:
            holding = system.holding_input + forward @ (values[m:] - system.target[columns])
            integrals, derivatives, errors = np.reshape(memory[:-1], (3, m))
            has_begun, actions = memory[-1], []
            for j, (signal, (low, high)) in enumerate(
                zip(self.signals, system.limits.tolist(), strict=True)
            ):
                kp, ki, kd, tf = table[4 * j : 4 * j + 4]
                short_way = traced.wrap if signal.is_angle else lambda difference: difference
                error = short_way(signal.set_point - values[j])
                change = has_begun * short_way(error - errors[j])
                derivatives[j], errors[j] = (tf * derivatives[j] + change) / (tf + system.dt), error
                more = ki * system.dt * error
                u = holding[j] + kp * error + (integrals[j] + more) + kd * derivatives[j]
                winds_up = ((u > high) & (more > 0)) | ((u < low) & (more < 0))
                integrals[j] = traced.where(winds_up, integrals[j], integrals[j] + more)
                actions.append(u)
            return actions, [*integrals, *derivatives, *errors, 1.0]

        observables = [signal.expression for signal in self.signals]
        observables += [system.sensors.symbols[system.readings.index(name)] for name in names]
        law = FeedbackLaw.recurrent(system, observables, step, [0.0] * (3 * m + 1), [0.0] * 4 * m)
        return law.program

    def _feed_forward(self, columns: list[int]) -> Array:
        """(m, disturbances): the change of input that keeps the signals at their set points."""
        system = self.system
        (A, B), sizes = (
            system.derived(_sampled),
            np.append(system.scales.states, system.scales.inputs),
        )
        slopes = np.pad([signal.slopes for signal in self.signals], ((0, 0), (0, system.m))) * sizes
        motion = np.hstack([A - np.eye(system.n), B]) * sizes / sizes[: system.n, None]
        at_rest = np.vstack(
            [motion, slopes / np.abs(slopes).max(axis=1, keepdims=True, initial=1e-300)]
        )
        solved = np.linalg.lstsq(np.delete(at_rest, columns, axis=1), -at_rest[:, columns])[0]
        return np.asarray(solved[-system.m :] * system.scales.inputs[:, None] / sizes[columns])


def _sampled(system: System) -> tuple[Array, Array]:
    """A and B of a step. A plant with no linearisation is judged by its episodes alone."""
    problem = design.linearise(system).without_constant()
    if not (np.isfinite(problem.A).all() and np.isfinite(problem.B).all()):
        return np.zeros(problem.A.shape), np.zeros(problem.B.shape)
    sampled = problem.sampled(system.dt)
    return sampled.A, sampled.B
