"""A plan as an episode in the environment. A controller can really achieve its cost."""

from collections.abc import Sequence

import numpy as np

from koopman_gym.compiler.traced import Number, wrap
from koopman_gym.optimum.ddp.plan import Guess, Plan
from koopman_gym.optimum.ddp.regulator import Regulator
from koopman_gym.simulation.compiled import CompiledRollout
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.values import Array


class Replayer:
    """Follows plans with their feedback: open loop, an unstable plant would drift off."""

    def __init__(self, system: System, regulator: Regulator) -> None:
        n, m = system.n, system.m
        targets = np.tile(system.target, (system.steps, 1))
        holding = np.tile(system.holding_input, (system.steps, 1))
        self._regulated = _rows(targets, holding, regulator.gains)

        def law(x: Array, step: Number, table: Sequence[Number]) -> Array:
            width = self._regulated.shape[1]
            row = np.array([table[step * width + i] for i in range(width)])
            centre, inputs, gains = np.split(row, [n, n + m])
            errors = [
                wrap(e) if angle else e for e, angle in zip(x - centre, system.angle, strict=True)
            ]
            return np.asarray(inputs + gains.reshape(m, n) @ errors)

        self._rollout = CompiledRollout(system, FeedbackLaw.by_step(system, law, self._regulated))

    def replay(self, start: Array, plan: Plan | Guess) -> Trajectory:
        planned = _rows(plan.states[:-1], plan.inputs, plan.gains)
        table = np.concatenate([planned, self._regulated[len(planned) :]])
        return self._rollout.trajectory(start, table.ravel())


def _rows(states: Array, inputs: Array, gains: Array) -> Array:
    """For each step, the law u = inputs + gains (x - states) as one row."""
    steps, m, n = gains.shape
    return np.hstack([states, inputs, gains.reshape(steps, m * n)])
