"""Agents by name: the entry-point group `koopman_gym.agents`, a folder, or `module:attribute`."""

import functools
import inspect
import os
from collections.abc import Callable, Mapping
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

import gymnasium

from koopman_gym.adapters.wrappers.stack import is_training
from koopman_gym.agent.interface import Agent
from koopman_gym.agent.saved_law import load_folder
from koopman_gym.agent.user_modules import import_users
from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.systems.lookup import system_of
from koopman_gym.systems.system import System

_OTHER_FORMS = " Or give a trained agent's folder, or module:attribute."
_ADAPT = "adapt"


@functools.cache
def registered_agents() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="koopman_gym.agents")}


def make_agent(name: str, env: object, /, **options: Any) -> Any:
    """Design the named agent for an environment, its id or a System.

    With sensors or drawn parameters, a model-based agent acts through an estimator, and takes the
    option `adapt`. On an identified System with hidden states, `act` also takes the plain
    measurement. It works in the plant's units: on a training id, act with
    `env.unwrapped.view.policy(agent)`.
    """
    factory = find_agent(name, options)
    agent = with_observer(designed(factory, plant_for(factory, env, system_of(env)), options))
    if isinstance(agent, Agent):
        agent._agent_from_training_id |= is_training(env)
    return agent


def with_observer(agent: Any) -> Any:
    """An Agent for an identified System's whole state, made to take the plain measurement too."""
    if not (isinstance(agent, Agent) and agent.system.observer) or agent.system.is_hidden:
        return agent
    from koopman_gym.agent.observed import ObservedAgent  # CasADi is slow to import.

    return ObservedAgent(agent.system, agent)


def designed(factory: Callable[..., Any], plant: object, options: Mapping[str, Any]) -> Any:
    """The factory's agent, behind an estimator if it needs more than the plant shows."""
    if not _needs_estimator(factory):
        return factory(plant, **options)
    own, system = {key: value for key, value in options.items() if key != _ADAPT}, system_of(plant)
    if not system.is_hidden:
        return factory(plant, **own)
    from koopman_gym.agent.estimating import through_estimator  # CasADi is slow to import.

    takes_parameters = getattr(factory, "acts_on", None) == "state and parameters"
    design = functools.partial(factory, **own)
    return through_estimator(design, system, takes_parameters, options.get(_ADAPT, True))


def _needs_estimator(factory: Callable[..., Any]) -> bool:
    return getattr(factory, "acts_on", "readings") != "readings"


def plant_for(factory: Callable[..., Any], env: object, system: System) -> object:
    """An agent that experiments gets the environment itself, wrappers and all.

    A training environment has a learner's units, so there it gets the plant.
    """
    if not (getattr(factory, "interacts", False) and isinstance(env, gymnasium.Env)):
        return system
    return system if is_training(env) else env


def find_agent(name: str, options: Mapping[str, Any] | None = None) -> Callable[..., Any]:
    """A function from a System and options to the agent. Checks the names; designs nothing."""
    factory: Callable[..., Any]
    if name in registered_agents():
        factory = registered_agents()[name].load()
    elif os.path.isdir(name):  # noqa: PTH112  Never raises, whatever the name.
        factory = load_folder(Path(name))
    elif ":" in name:
        factory = _as_factory(import_attribute(name))
    else:
        raise InputError(unknown("agent", name, registered_agents()) + _OTHER_FORMS)
    options, shared = dict(options or {}), [_ADAPT] * _needs_estimator(factory)
    if shared and (adapt := options.pop(_ADAPT, True)) not in (True, False):
        raise InputError(f"{name}: {_ADAPT} must be true or false, got {brief(adapt)}.")
    if hasattr(factory, "check_options"):
        factory.check_options(options)
    parameters = list(inspect.signature(factory).parameters.values())[1:]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        for option in options:
            if option not in (known := [parameter.name for parameter in parameters]):
                raise InputError(f"{name}: {unknown('option', option, known + shared)}")
    return factory


def module_of(name: str) -> str | None:
    """The module behind a name that is not a trained agent's folder."""
    if name in registered_agents():
        return registered_agents()[name].module
    return _split(name)[0] if ":" in name else None


def takes_option(name: str, option: str) -> bool:
    parameters = inspect.signature(find_agent(name)).parameters
    return option in parameters or any(one.kind is one.VAR_KEYWORD for one in parameters.values())


def takes_seed(factory: Callable[..., Any]) -> bool:
    return "seed" in inspect.signature(factory).parameters


def _as_factory(found: Any) -> Callable[..., Any]:
    """An Agent subclass is designed for each System; anything else is an agent already."""
    if inspect.isclass(found) and issubclass(found, Agent):
        return found
    return lambda _: found


def _split(entry: str) -> tuple[str, str]:
    module, _, attribute = entry.partition(":")
    return module.removesuffix(".py"), attribute


def import_attribute(entry: str) -> Any:
    module_name, path = _split(entry)
    try:
        found: Any = import_users(module_name)
    except Exception as error:
        raise InputError(
            f"Agent {entry!r}: importing {module_name!r} failed ({type(error).__name__}: {error}). "
            "Name a module in the working folder or on PYTHONPATH."
        ) from error
    for part in path.split("."):
        if not hasattr(found, part):
            public = [name for name in dir(found) if not name.startswith("_")]
            raise InputError(f"Agent {entry!r}: {unknown('attribute', part, public)}")
        found = getattr(found, part)
    return found
