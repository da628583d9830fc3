"""The agent that follows the oracle."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopman_agents.arrays import Array
from koopman_gym import Agent, design, oracle
from koopman_gym.design import FeedbackAgent, FeedbackLaw


def optimal(env: object) -> Agent:
    """Its action depends on the steps since `reset`, which it counts, and then counts again."""
    asking = _Asking(env)
    return asking if asking.oracle.law is None else _Compiled(env, asking.oracle.law)


class _Asking(Agent):
    def __init__(self, env: object) -> None:
        super().__init__(env)
        self.oracle = oracle(self.system)
        self.reset()

    def reset(self) -> None:
        self._step = 0

    def act(self, observation: ArrayLike) -> Array:
        x = self.checked_state(observation)
        system = self.system
        action: Array = self.oracle.action(x, self._step)
        if np.isnan(action).any():  # The oracle has warned. The other episodes still count.
            push = design.local_regulator(system)[0] @ system.difference(x, system.target)
            action = np.clip(system.holding_input - push, *system.limits.T)
        self._step = (self._step + 1) % system.steps
        return action

    def __reduce__(self) -> tuple[Any, ...]:
        return _Asking, (self.system,), {"_step": self._step}


class _Compiled(FeedbackAgent):
    def __init__(self, env: object, law: FeedbackLaw) -> None:
        super().__init__(env)
        self.law = law
