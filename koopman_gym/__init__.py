"""Gymnasium control environments that know their optimal cost.

Importing the package registers the environments. Everything else loads on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from koopman_gym.envs.registration import register, register_catalogue
from koopman_gym.errors import AgentError, DesignError, InputError, KoopmanGymError, SolverError

if TYPE_CHECKING:
    from koopman_gym.adapters.jax_environment import jax_env as jax_env
    from koopman_gym.adapters.sb3_vec_env import SB3VecEnv as SB3VecEnv
    from koopman_gym.agent.interface import Agent
    from koopman_gym.agent.registry import make_agent
    from koopman_gym.analysis.analysis import Analysis, analyze
    from koopman_gym.envs.lifting import LiftObservation, VectorLiftObservation
    from koopman_gym.evaluation.harness import evaluate
    from koopman_gym.evaluation.result import Evaluation
    from koopman_gym.identification.identify import identify
    from koopman_gym.identification.model_file import load_model
    from koopman_gym.learning.callback import GapCallback as GapCallback
    from koopman_gym.learning.collect import collect
    from koopman_gym.learning.lifted import lifted_agent
    from koopman_gym.learning.validation import validate
    from koopman_gym.plots.gap_map import gap_map
    from koopman_gym.reference.oracle import optimal_cost, oracle
    from koopman_gym.systems.lookup import load_system
    from koopman_gym.systems.system import System

__version__ = "0.1.0"
# GapCallback, SB3VecEnv and jax_env are left out, so that `import *` works without the extras.
__all__ = [
    "Agent",
    "AgentError",
    "Analysis",
    "DesignError",
    "Evaluation",
    "InputError",
    "KoopmanGymError",
    "LiftObservation",
    "SolverError",
    "System",
    "VectorLiftObservation",
    "analyze",
    "collect",
    "evaluate",
    "gap_map",
    "identify",
    "lifted_agent",
    "load_model",
    "load_system",
    "make_agent",
    "optimal_cost",
    "oracle",
    "register",
    "validate",
]

_HOMES = {
    "Agent": "agent.interface",
    "Analysis": "analysis.analysis",
    "Evaluation": "evaluation.result",
    "GapCallback": "learning.callback",
    "LiftObservation": "envs.lifting",
    "SB3VecEnv": "adapters.sb3_vec_env",
    "System": "systems.system",
    "VectorLiftObservation": "envs.lifting",
    "analyze": "analysis.analysis",
    "collect": "learning.collect",
    "evaluate": "evaluation.harness",
    "gap_map": "plots.gap_map",
    "identify": "identification.identify",
    "jax_env": "adapters.jax_environment",
    "lifted_agent": "learning.lifted",
    "load_model": "identification.model_file",
    "load_system": "systems.lookup",
    "make_agent": "agent.registry",
    "optimal_cost": "reference.oracle",
    "oracle": "reference.oracle",
    "validate": "learning.validation",
}

if not TYPE_CHECKING:  # Type checkers would take any misspelt name for a valid one.

    def __getattr__(name: str) -> Any:
        if name == "design":
            return importlib.import_module(f"{__name__}.design")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


register_catalogue()
