"""A user's own training function, whose checkpoints are policies to score."""

import inspect
import re
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import gymnasium

from koopman_gym.adapters.models import blame
from koopman_gym.agent.interface import Agent
from koopman_gym.agent.registry import import_attribute, registered_agents
from koopman_gym.agent.trained import TrainedAgent
from koopman_gym.envs.registration import register_training
from koopman_gym.errors import InputError, KoopmanGymError, unknown
from koopman_gym.evaluation.policy import ScoredAgent
from koopman_gym.files.cache import content_key
from koopman_gym.systems.catalogue import CATALOGUE
from koopman_gym.systems.lookup import (
    TRAINING_PREFIX,
    StoredSystem,
    load_system,
    system_from,
    system_of,
)
from koopman_gym.systems.system import System
from koopman_gym.values import whole_number

DEFAULT_BUDGET = 500_000  # The baselines'
MAX_BUDGET = 10**12
MAX_CHECKPOINTS = 1000

_OWN_PLANT = f"{TRAINING_PREFIX}Custom-v0"


class Checkpoint(NamedTuple):
    """`env` has the wrappers to score the policy in. Training may still need it."""

    env: object
    policy: ScoredAgent
    is_in_use: bool


def is_agent_class(name: str) -> bool:
    """Such a one may have an option of its own that is called `train`."""
    if name in registered_agents():
        return True
    found = import_attribute(name) if ":" in name else None
    return inspect.isclass(found) and issubclass(found, Agent)


def trainer_options(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Checked, and with a budget if the function needs one. Any function may have a `budget`."""
    if ":" not in name or is_agent_class(name):
        raise InputError(f"train takes module:function, not {name}. Score {name} without it.")
    signature, options = _signature(name), dict(given)
    if "budget" in options:
        options["budget"] = whole_number(options["budget"], "budget", most=MAX_BUDGET)
    elif (budget := signature.parameters.get("budget")) and budget.default is budget.empty:
        options["budget"] = DEFAULT_BUDGET
    named = list(signature.parameters)[2:]
    for option in options:
        if option != "budget" and option not in _passed(signature, options):
            raise InputError(f"{name}: {unknown('option', option, named)}")
    try:
        signature.bind("env_id", 0, **_passed(signature, options))
    except TypeError as error:
        raise InputError(
            f"{name} must take (env_id, seed) and then the options that are given: {error}."
        ) from None
    return options


def training_id(system: System) -> str:
    """The catalogue's for this very plant, or else the one that stands for any other."""
    is_listed = system.name in CATALOGUE and load_system(system.name) == system
    return f"{TRAINING_PREFIX}{system.name}-v0" if is_listed else _OWN_PLANT


def checkpoints_of(agent: Mapping[str, Any], system: System, seed: int) -> Iterator[Checkpoint]:
    """What the function yields, and then what it returns.

    That is what `evaluate` takes as an agent; or a wrapped environment, and then that. Training
    waits while the caller has a checkpoint.
    """
    name, env_id = agent["name"], agent["trains_on"]
    if env_id == _OWN_PLANT:
        env_id = _PlantId(system.file_content())
    count, seconds, resumed = 0, 0.0, time.perf_counter()
    for count, (trained, goes_on) in enumerate(_models(name, env_id, seed, agent["options"]), 1):
        seconds += time.perf_counter() - resumed
        if count > MAX_CHECKPOINTS:
            raise InputError(
                f"{name} gave over {MAX_CHECKPOINTS:,} checkpoints, and each is scored. Yield "
                "less often."
            )
        is_pair = isinstance(trained, tuple) and len(trained) == 2
        env, model = trained if is_pair else (env_id, trained)
        if system_of(env).fingerprint != system.fingerprint:
            raise InputError(f"{name} returned another plant than {env_id}. Change only wrappers.")
        yield Checkpoint(env, ScoredAgent(model, name, seconds), goes_on)
        resumed = time.perf_counter()
    if not count:
        raise InputError(f"{name} gave no model. End it with `return model` or `yield model`.")


def declared_gamma(agent: Mapping[str, Any], model: object) -> float | None:
    """The discount, where it is an option or the model's attribute."""
    given = [agent["options"].get("gamma"), getattr(model, "gamma", None)]
    if isinstance(model, TrainedAgent):
        given.append(model.training.get("settings", {}).get("gamma"))
    return next((gamma for gamma in given if isinstance(gamma, float)), None)


def _models(
    name: str, env_id: str, seed: int, options: Mapping[str, Any]
) -> Iterator[tuple[Any, bool]]:
    """Each with whether training goes on after it."""
    try:
        last = import_attribute(name)(env_id, seed, **_passed(_signature(name), options))
        if isinstance(training := last, Iterator):
            while True:
                yield next(training), True
    except StopIteration as end:
        last = end.value
    except KoopmanGymError:
        raise
    except Exception as error:
        raise blame(name, error) from error
    if last is not None:
        yield last, False


def _signature(name: str) -> inspect.Signature:
    try:
        return inspect.signature(import_attribute(name))
    except TypeError:
        raise InputError(f"{name} is no function, so it cannot train. Score it as it is.") from None


def _passed(signature: inspect.Signature, options: Mapping[str, Any]) -> dict[str, Any]:
    parameters = signature.parameters
    takes_all = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    return {key: value for key, value in options.items() if takes_all or key in parameters}


class _PlantId(str):
    """A training id for a plant outside the catalogue. It registers itself in each process that it
    is sent to, so that a vector environment of subprocesses can make it."""

    _content: dict[str, Any]

    def __new__(cls, content: dict[str, Any]) -> "_PlantId":
        system = system_from(content)
        name = re.sub(r"\W", "_", system.name, flags=re.ASCII)[:40]
        name = f"{name}_{content_key(content)[:8]}"
        made = super().__new__(cls, f"{TRAINING_PREFIX}{name}-v0")
        made._content = content
        if made not in gymnasium.registry:
            register_training(name, {"source": StoredSystem.of(system)})
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        return _PlantId, (self._content,)
