"""The gap during training, on starts that are never scored."""

from koopman_gym import streams
from koopman_gym.evaluation.harness import MAX_EPISODES, evaluate
from koopman_gym.evaluation.result import Evaluation
from koopman_gym.systems.lookup import system_of
from koopman_gym.systems.system import System
from koopman_gym.values import Array, whole_number

VALIDATION_EPISODES = 32  # Few, as every checkpoint is scored on them.


def validate(env: object, agent: object, episodes: int = VALIDATION_EPISODES) -> Evaluation:
    """`evaluate` on the validation starts, which are the same in every call.

    No seed of `evaluate` gives these starts, so a checkpoint may be chosen by this score. Their
    optimum is solved in the first call only.
    """
    system = system_of(env)
    starts = validation_starts(system, episodes)
    return evaluate(env, agent, seed=validation_seed(system), x0=starts, progress=False)


def validation_seed(system: System) -> int:
    """Under noise, one that no score is likely to have, so that the kicks are fresh too."""
    return int(streams.generator("validation kicks").integers(2**30)) if system.is_random else 0


def validation_starts(system: System, episodes: int = VALIDATION_EPISODES) -> Array:
    count = whole_number(episodes, "episodes", most=MAX_EPISODES)
    return system.sample_starts(streams.generator("rl validation"), count)
