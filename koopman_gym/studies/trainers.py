"""A user's own training, as the design of an agent."""

import time

from koopman_gym.adapters.models import blame
from koopman_gym.agent.registry import find_agent
from koopman_gym.errors import InputError, KoopmanGymError
from koopman_gym.evaluation.policy import ScoredAgent
from koopman_gym.systems.lookup import system_of
from koopman_gym.systems.system import System


def trained_by(name: str, env_id: str, system: System, seed: int) -> tuple[object, ScoredAgent]:
    """The environment to score in, and the policy, from the function `name`(env_id, seed).

    It returns what `evaluate` takes as an agent; or a wrapped environment, and then that.
    """
    began = time.perf_counter()
    try:
        trained = find_agent(name)(system)(env_id, seed)
    except KoopmanGymError:
        raise
    except Exception as error:
        raise blame(name, error) from error
    is_pair = isinstance(trained, tuple) and len(trained) == 2
    env, agent = trained if is_pair else (env_id, trained)
    if system_of(env).fingerprint != system.fingerprint:
        raise InputError(f"{name} returned another plant than {env_id}. Change only wrappers.")
    return env, ScoredAgent(agent, name, time.perf_counter() - began)
