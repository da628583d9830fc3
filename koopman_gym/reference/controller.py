"""A causal controller for a noisy plant, which can take over at any state and step."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from koopman_gym.agent.registry import make_agent
from koopman_gym.optimum.exact.riccati import ExactOptimum
from koopman_gym.optimum.receding_horizon import SAME_BASIN, RecedingHorizon
from koopman_gym.simulation.kicks import Keys
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.outcomes import Outcomes
from koopman_gym.simulation.policy import Policy
from koopman_gym.simulation.rollout import roll_out
from koopman_gym.simulation.trajectory import Trajectory, simulate
from koopman_gym.systems.system import System
from koopman_gym.values import Array

# The controllers that are not agents
RICCATI = "the exact law"
SENSED = "the exact law on a Kalman filter's mean"
CLIPPED = "the Riccati law, clipped"  # The same law, on a plant where it often meets a limit
REPLANNING = "replanning at every step"
NO_INPUT = "the free motion"
EXACT_LAWS = (RICCATI, SENSED)

_USUAL_KICK = 3.0  # Deviations. Were such a kick a reason to search, every step would be a search.
_SEARCH_PERIOD = 20  # Steps


class Controller:
    """`name` is one of those above, or an agent with a law. It is designed when first needed,
    unless its law is `given`."""

    def __init__(self, system: System, name: str, given: FeedbackLaw | None = None) -> None:
        self.system, self.name, self.given = system, name, given

    @cached_property
    def law(self) -> FeedbackLaw | None:
        """None for REPLANNING. Raises DesignError if the agent refuses the plant."""
        if self.given is not None:
            return self.given
        if self.name == REPLANNING:
            return None
        if self.name == NO_INPUT:
            return FeedbackLaw.from_expressions(self.system, [])
        if self.name in (RICCATI, CLIPPED):
            return self.system.derived(ExactOptimum).law
        with warnings.catch_warnings(action="ignore"):  # It is judged by its episodes alone.
            law: FeedbackLaw = make_agent(self.name, self.system).law
        return law

    @cached_property
    def replanning(self) -> RecedingHorizon:
        system = self.system
        usual_kick = _USUAL_KICK * (system.kicks / system.scales.states).max()
        return RecedingHorizon.to_the_end(system, max(SAME_BASIN, usual_kick), _SEARCH_PERIOD)

    def policy(self, first_step: int = 0) -> Policy:
        return self.law or replace(self.replanning, first_step=first_step)

    def episode(self, start: Array, key: int, first_step: int = 0) -> Trajectory:
        return simulate(self.system, start, self.policy(first_step), key, first_step)

    def outcomes(
        self,
        starts: Array,
        keys: Keys,
        first_step: int = 0,
        advance: Callable[[int], None] | None = None,
    ) -> Outcomes:
        policy = self.policy(first_step)
        rollouts = roll_out(
            self.system, policy, starts, keys, first_step=first_step, advance=advance
        )
        return rollouts.outcomes
