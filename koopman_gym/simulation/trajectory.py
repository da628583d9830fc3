"""One recorded episode."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from koopman_gym.simulation.kicks import counter_at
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
    system: System,
    start: Array,
    control: Callable[[int, State], Sequence[float]],
    key: int | None = None,
    first: int = 0,
) -> Trajectory:
    """The episode from its step `first` on, in which `control(step, state)` chooses each action.

    It has the kicks of `key`; without one, it has none.
    """
    stepper = system.derived(Stepper)
    states, inputs, costs = [tuple(start.tolist())], [], []
    for step in range(first, system.steps):
        inputs.append(stepper.clip(control(step, states[-1])))
        if key is None or not system.is_noisy:
            state, cost, crashed = stepper.step(states[-1], inputs[-1])
        else:
            counter = counter_at(system, key, step)
            state, cost, crashed = stepper.kicked_step(states[-1], inputs[-1], counter)
        states.append(state)
        costs.append(cost)
        if crashed:
            break
    else:
        costs[-1] += float(system.terminal_costs(np.array(states[-1])))
    return Trajectory(np.array(states), np.array(inputs), np.array(costs), crashed)
