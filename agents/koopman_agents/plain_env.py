"""A System as an environment with no wrappers."""

from typing import Any

import gymnasium

from koopman_gym import System

CUSTOM_ID = "KoopmanGym/Custom-v0"


def plain_env(system: System) -> gymnasium.Env[Any, Any]:
    return gymnasium.make(CUSTOM_ID, system=system, disable_env_checker=True).unwrapped
