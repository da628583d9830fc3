"""A plan as an episode in the environment. A controller can really achieve its cost."""

from collections.abc import Sequence

import numpy as np

from koopman_gym.compiler.traced import Number
from koopman_gym.optimum.plan import Guess, Plan
from koopman_gym.optimum.regulator import Regulator
from koopman_gym.simulation.compiled import CompiledRollout
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.values import Array


class Replayer:
    """Follows plans with their feedback: open loop, an unstable plant would drift off."""

    def __init__(self, system: System, regulator: Regulator) -> None:
        offsets = system.holding_input - regulator.gains @ system.target
        self._regulated = _affine_laws(regulator.gains, offsets)
        columns = system.n + 1

        def law(x: Array, step: Number, table: Sequence[Number]) -> list[Number]:
            firsts = [(step * system.m + j) * columns for j in range(system.m)]
            return [sum(table[first + i] * z for i, z in enumerate([*x, 1])) for first in firsts]

        self._rollout = CompiledRollout(system, FeedbackLaw.by_step(system, law, self._regulated))

    def replay(self, start: Array, plan: Plan | Guess) -> Trajectory:
        offsets = plan.inputs - np.einsum("kij,kj->ki", plan.gains, plan.states[:-1])
        laws = np.concatenate([_affine_laws(plan.gains, offsets), self._regulated[len(offsets) :]])
        return self._rollout.trajectory(start, laws.ravel())


def _affine_laws(gains: Array, offsets: Array) -> Array:
    """For each step and input, the gains and then the offset."""
    return np.concatenate([gains, offsets[:, :, None]], axis=2)
