"""A causal controller for a noisy plant, which can take over at any state and step."""

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from koopman_gym.agent.registry import make_agent
from koopman_gym.optimum.exact.riccati import ExactOptimum
from koopman_gym.optimum.replanner import Replanner
from koopman_gym.simulation.compiled import CompiledRollout
from koopman_gym.simulation.kicks import Keys
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.layout import OUTCOME
from koopman_gym.simulation.outcomes import COMPILE_FROM_STEPS, Outcomes, in_lockstep, outcome_of
from koopman_gym.simulation.trajectory import Trajectory, simulate
from koopman_gym.systems.system import System
from koopman_gym.values import Array

# The controllers that are not agents
RICCATI = "the exact law"
CLIPPED = "the Riccati law, clipped"  # The same law, on a plant where it often meets a limit
REPLANNING = "replanning at every step"
NO_INPUT = "the free motion"


class Controller:
    """`name` is one of those above, or an agent with a law. It is designed when first needed,
    unless its law is `frozen`."""

    def __init__(self, system: System, name: str, frozen: FeedbackLaw | None = None) -> None:
        self.system, self.name, self.frozen = system, name, frozen
        self._replanner = Replanner(system)

    @cached_property
    def law(self) -> FeedbackLaw | None:
        """None for REPLANNING. Raises DesignError if the agent refuses the plant."""
        if self.frozen is not None:
            return self.frozen
        if self.name == REPLANNING:
            return None
        if self.name == NO_INPUT:
            return FeedbackLaw.from_expressions(self.system, [])
        if self.name in (RICCATI, CLIPPED):
            return self.system.derived(ExactOptimum).law
        with warnings.catch_warnings(action="ignore"):  # It is judged by its episodes alone.
            law: FeedbackLaw = make_agent(self.name, self.system).law
        return law

    def action(self, step: int, x: Sequence[float]) -> Sequence[float]:
        if self.law is not None:
            return self.law.function(x, step)
        system, state = self.system, np.array(x)
        action = self._replanner.action(state, step)
        if action is None:
            from koopman_gym.simulation.symbolic import local_regulator  # CasADi is slow to import.

            gain, _ = system.derived(local_regulator)
            action = system.holding_input - gain @ system.difference(state, system.target)
        return list(action.tolist())

    def episode(self, start: Array, key: int, first_step: int = 0) -> Trajectory:
        self._replanner.forget()
        return simulate(self.system, start, self.action, key, first_step)

    def outcomes(self, starts: Array, keys: Keys, first_step: int = 0) -> Outcomes:
        system = self.system
        compiled = len(starts) * system.steps >= COMPILE_FROM_STEPS
        if self.name in (RICCATI, CLIPPED) and not compiled:
            inputs = system.derived(ExactOptimum).inputs
            return in_lockstep(system, starts, inputs, keys, first_step, compiled=False)
        if compiled and self.law is not None:
            outcomes = self._rollout.run(starts, keys, first_step)
        else:
            outcomes = np.zeros(len(starts), OUTCOME)
            outcomes["cost"] = np.nan
        for row in np.flatnonzero(np.isnan(outcomes["cost"])):
            outcomes[row] = outcome_of(
                system, self.episode(starts[row], int(keys[row]), first_step)
            )
        return outcomes

    @cached_property
    def _rollout(self) -> CompiledRollout:
        assert self.law is not None
        return CompiledRollout(self.system, self.law)
