"""A user's function, torch module or object with `predict`, as a Policy.

Such a model may keep a memory inside itself, so it runs one episode, or one batch, at a time.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from koopman_gym.adapters.nested import arrays_in
from koopman_gym.adapters.torch_module import ModuleFunction, is_module
from koopman_gym.errors import AgentError, InputError, brief


def blame(name: str, error: Exception) -> AgentError:
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    if "Double" in cause and "Float" in cause:  # torch's names for the two precisions
        cause += ". Observations are float64: pass the module itself, or call .float() on them."
    return AgentError(f"Agent {name!r} failed. {cause}")


class FunctionPolicy:
    """Calls `function` in every step, and the model's `reset`, if it has one, before the first."""

    def __init__(self, model: Any, function: Callable[[Any], Any]) -> None:
        self._model, self._function = model, function

    def first_memory(self) -> Any:
        if callable(reset := getattr(self._model, "reset", None)):
            reset()

    def step(self, memory: Any, observation: Any) -> tuple[Any, Any]:
        return memory, self._function(observation)


class PredictPolicy(FunctionPolicy):
    """Calls `predict` as stable-baselines3 does, but for the arguments that it does not take.

    The memory is None before the first step, and then holds the last `state`.
    """

    def __init__(self, model: Any, batched: bool) -> None:
        super().__init__(model, model.predict)
        self._batched, self._keywords = batched, _keywords_of(model.predict)

    def step(self, memory: tuple[Any] | None, observation: Any) -> tuple[Any, Any]:
        rows = len(arrays_in(observation)[0]) if self._batched else 1
        (state,), starts = memory or (None,), np.full(rows, memory is None)
        answer = self._predict(observation, state, starts)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise InputError(f"predict must return (action, state), got {brief(answer)}.")
        return answer[1:], answer[0]

    def _predict(self, observation: Any, state: Any, episode_start: Any) -> Any:
        if state is not None:
            return self._model.predict(observation, state, episode_start, deterministic=True)
        offered = {"state": None, "episode_start": episode_start, "deterministic": True}
        try:
            return self._model.predict(observation, **{k: offered[k] for k in self._keywords})
        except TypeError as error:
            if "episode_start" not in self._keywords or "'episode_start'" not in str(error):
                raise
        self._keywords.remove("episode_start")  # It hands **keywords to something that takes fewer.
        return self._predict(observation, state, episode_start)


def model_policy(model: Any, batched: bool) -> FunctionPolicy:
    """For one observation at a time, or for batches of them."""
    if isinstance(model, type) or not (hasattr(model, "predict") or callable(model)):
        raise InputError(
            "An agent is a name, a function from an observation to an action, a torch module "
            f"or an object with a predict method; got {brief(model)}."
        )
    if hasattr(model, "predict"):
        return PredictPolicy(model, batched)
    return FunctionPolicy(model, ModuleFunction(model, batched) if is_module(model) else model)


def may_take_batches(model: object) -> bool:
    return hasattr(model, "predict") or is_module(model)


def _keywords_of(predict: Any) -> set[str]:
    try:
        parameters = inspect.signature(predict).parameters
    except (TypeError, ValueError):  # Compiled code may have no signature.
        return {"deterministic"}
    named = parameters.keys() & {"state", "episode_start", "deterministic"}
    takes_any = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    return named | {"episode_start", "deterministic"} if takes_any else named
