"""What a discount alone costs: the gap of the policy that is optimal for the discounted cost."""

import warnings

import numpy as np

from koopman_gym.evaluation.statistics import gap
from koopman_gym.reference.noiseless_answers import WithoutNoise
from koopman_gym.simulation.crashes import NO_CRASH
from koopman_gym.simulation.rollout import roll_out
from koopman_gym.systems.system import System
from koopman_gym.values import Array

NUMERICAL_STARTS = 10  # Each is a search, which may take seconds.
LEAST_GAMMA = 0.9  # Below it a plant is often left to drift to its bounds, and a search is slow.


def discount_floor(
    system: System, gamma: float, starts: Array, optimal_costs: Array
) -> float | None:
    """On the undiscounted cost. None under noise, where it takes many episodes of a reference that
    is itself in doubt, and with sensors or draws, where the oracle knows more than a learner."""
    if system.is_noisy or system.is_hidden or not LEAST_GAMMA <= gamma < 1:
        return None
    answers = WithoutNoise(system._discounted(gamma))
    rows = np.flatnonzero(optimal_costs > 0)[: None if answers.is_exact else NUMERICAL_STARTS]
    with warnings.catch_warnings(action="ignore"):
        episodes = roll_out(system, answers.exact_law or answers.policy, starts[rows]).outcomes
    if not len(rows) or (episodes["ending"] != NO_CRASH).any():
        return None
    return gap(episodes["cost"], optimal_costs[rows])
