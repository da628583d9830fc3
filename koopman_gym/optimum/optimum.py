"""The former name of `solve`."""

import sys

from koopman_gym.optimum import solve
from koopman_gym.optimum.solve import Optimum, solve_from_episode, solve_optimum

__all__ = ["Optimum", "solve_from_episode", "solve_optimum"]
sys.modules[__name__] = solve
