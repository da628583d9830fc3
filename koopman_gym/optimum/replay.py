"""A plan as an episode in the environment. A controller can really achieve its cost."""

from collections.abc import Sequence
from operator import mul

import numpy as np

from koopman_gym.optimum.plan import Guess, Plan
from koopman_gym.optimum.regulator import Regulator
from koopman_gym.simulation.stepper import State
from koopman_gym.simulation.trajectory import Trajectory, simulate
from koopman_gym.systems.system import System
from koopman_gym.values import Array


class Replayer:
    """Follows plans with their feedback: open loop, an unstable plant would drift off."""

    def __init__(self, system: System, regulator: Regulator) -> None:
        self._system = system
        self._tail = _laws(regulator.gains, system.holding_input - regulator.gains @ system.target)

    def replay(self, start: Array, plan: Plan | Guess) -> Trajectory:
        offsets = plan.inputs - np.einsum("kij,kj->ki", plan.gains, plan.states[:-1])
        laws = _laws(plan.gains, offsets) + self._tail[len(offsets) :]

        def control(k: int, state: State) -> Sequence[float]:
            return [sum(map(mul, row, state), row[-1]) for row in laws[k]]

        return simulate(self._system, start, control)


def _laws(gains: Array, offsets: Array) -> list[list[list[float]]]:
    """For each step and input, the gains and then the offset."""
    laws: list[list[list[float]]] = np.concatenate([gains, offsets[:, :, None]], axis=2).tolist()
    return laws
