"""Looks inside environments: single, vector, or stable-baselines3's, without importing that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import cloudpickle  # type: ignore[import-untyped]
import gymnasium

from koopman_gym.errors import InputError

_ANSWER = "_koopman_gym_answer"

T = TypeVar("T")


def foreign(env: object) -> InputError:
    return InputError(f"{env} is not a KoopmanGym environment. `koopman-gym list` shows them.")


def is_a(value: object, package: str, *names: str) -> bool:
    """`isinstance` for classes of a package that may not be installed."""
    return any(
        parent.__name__ in names and parent.__module__.partition(".")[0] == package
        for parent in type(value).__mro__
    )


def is_environment(value: object) -> bool:
    is_gymnasiums = isinstance(value, gymnasium.Env | gymnasium.vector.VectorEnv)
    return is_gymnasiums or is_a(value, "stable_baselines3", "VecEnv")


def nesting(env: Any) -> list[Any]:
    """An environment's wrappers from the outside in, and last what they wrap."""
    if isinstance(env, gymnasium.Wrapper | gymnasium.vector.VectorWrapper):
        return [env, *nesting(env.env)]
    if is_a(env, "stable_baselines3", "VecEnvWrapper"):
        return [env, *nesting(env.venv)]
    if is_a(env, "koopman_gym", "SB3VecEnv"):
        return [env, *nesting(env.vector_env)]
    return [env]


def ask_sub_env(envs: Any, row: int, question: Callable[[Any], T]) -> T:
    """`question` of one sub-environment with its wrappers, in whichever process that lives."""
    if hasattr(envs, "envs"):
        return question(envs.envs[row])
    if is_a(envs, "stable_baselines3", "SubprocVecEnv"):
        return _ask_worker(envs, row, question)
    if isinstance(envs, gymnasium.vector.AsyncVectorEnv):
        if envs.spec is None or "wrappers" in envs.spec.kwargs:
            raise InputError(
                "The wrappers inside an AsyncVectorEnv cannot be read. Pass one environment with "
                "the same wrappers."
            )
        return question(envs.env_fns[row]())
    raise foreign(envs)


def _ask_worker(envs: Any, row: int, question: Callable[[Any], T]) -> T:
    if envs.closed or envs.waiting:
        raise InputError("The SubprocVecEnv is closed or in mid-step. Pass one that is at rest.")
    if not envs.has_attr("system"):
        raise foreign(envs)
    if not envs.env_is_wrapped(_Visitor(question), row)[0]:
        return question(envs.get_attr("unwrapped", row)[0])
    answer: T | Exception = cloudpickle.loads(envs.get_attr(_ANSWER, row)[0])
    envs.env_method("__delattr__", _ANSWER, indices=row)
    if isinstance(answer, Exception):
        raise answer
    return answer


@dataclass(frozen=True)
class _Visitor:
    """Passed for a class to `env_is_wrapped`, the only call that shows us a worker's wrappers.

    Asking for the wrappers themselves would kill the worker if one could not be pickled.
    """

    question: Callable[[Any], Any]

    def __instancecheck__(self, env: object) -> bool:
        try:
            answer = cloudpickle.dumps(self.question(env))
        except Exception as error:
            problem = InputError(f"A worker's environment cannot be read. {error}")
            answer = cloudpickle.dumps(problem)
        setattr(env, _ANSWER, answer)
        return True
