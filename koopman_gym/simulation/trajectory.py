"""One recorded episode."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from koopman_gym.simulation.stepper import State, Stepper
from koopman_gym.systems.system import System
from koopman_gym.values import Array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """States (k + 1, n), clipped inputs (k, m) and the cost of each step (k,)."""

    states: Array
    inputs: Array
    costs: Array
    diverged: bool = False

    @property
    def cost(self) -> float:
        return float(self.costs.sum())


def simulate(
    system: System, start: Array, control: Callable[[int, State], Sequence[float]]
) -> Trajectory:
    """The episode in which `control(step, state)` chooses each action."""
    stepper = system.derived(Stepper)
    states, inputs = [tuple(start.tolist())], []
    costs: list[float] = []
    crashed = False
    while len(costs) < system.steps and not crashed:
        inputs.append(stepper.clip(control(len(costs), states[-1])))
        state, cost, crashed = stepper.step(states[-1], inputs[-1])
        states.append(state)
        costs.append(cost)
    if not crashed:
        costs[-1] += float(system.terminal_costs(np.array(states[-1])))
    return Trajectory(np.array(states), np.array(inputs), np.array(costs), crashed)
