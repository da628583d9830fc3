"""Any environment taken apart: the plant, and the layers between it and an agent."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from koopman_gym.adapters.layers import (
    Channel,
    Env,
    Layer,
    Spaces,
    conversion_layer,
    layer_of,
    uncopied,
)
from koopman_gym.envs.common import box
from koopman_gym.envs.env import KoopmanEnv
from koopman_gym.envs.training_view import TrainingView
from koopman_gym.systems.environments import ask_sub_env, is_environment, nesting
from koopman_gym.systems.lookup import TRAINING_PREFIX
from koopman_gym.systems.system import System


@dataclass(frozen=True, eq=False)
class Stack:
    """A plant under its layers.

    Attributes:
        layers: From the plant outwards.
        view: A training environment's, which makes the first two layers.
        plant: The bare environment that the user watches or records, if there can be one.
    """

    system: System
    layers: tuple[Layer, ...] = ()
    view: TrainingView | None = None
    plant: Env | None = None

    @property
    def spaces(self) -> Spaces:
        """What an agent sees and does above every layer."""
        return self.layers[-1].outer if self.layers else _plant_spaces(self.system)

    def new_plant(self, render_mode: str | None = None) -> Env:
        plant: Any = KoopmanEnv(self.system, render_mode)
        if self.view is not None:
            plant.view = self.view  # A wrapper may look for it.
        return plant  # type: ignore[no-any-return]


class _Parts(NamedTuple):
    view: TrainingView | None
    layers: list[Layer]


def stack_of(env: object, system: System) -> Stack:
    """`system` is `system_of(env)`. Of several sub-environments, the first stands for all."""
    if isinstance(env, gymnasium.Env):
        view, layers = _parts(env)
    elif is_environment(env):
        view, layers = _vector_parts(env)
    elif isinstance(env, str) and env.removeprefix("koopman_gym:").startswith(TRAINING_PREFIX):
        view, layers = system.derived(TrainingView), []
    else:
        view, layers = None, []
    if view is not None:
        layers = [*_view_layers(view, system), *layers]
    stack = Stack(system, tuple(layers), view)
    if not isinstance(env, gymnasium.Env):
        return stack
    if view is None:
        return replace(stack, plant=env.unwrapped)
    # A training environment has walls, so the true plant is shown in its place.
    return replace(stack, plant=stack.new_plant(env.unwrapped.render_mode))


@contextmanager
def global_generator_kept(env: object) -> Iterator[None]:
    """A vector environment is left as it was, even if its wrappers draw from `np.random`."""
    state = np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        if is_environment(env) and not isinstance(env, gymnasium.Env):
            np.random.set_state(state)  # noqa: NPY002


def _parts(env: object) -> _Parts:
    core, *wrappers = reversed(nesting(env))
    layers = [layer for layer in map(layer_of, wrappers) if layer is not None]
    return _Parts(getattr(core, "view", None), layers)


def _vector_parts(envs: object) -> _Parts:
    core, outer = nesting(envs)[-1], _parts(envs)
    if hasattr(core, "system"):
        return outer
    inner = ask_sub_env(core, 0, _copied_parts)
    return _Parts(inner.view, inner.layers + outer.layers)


def _copied_parts(env: object) -> _Parts:
    """A sub-environment is in mid-episode, so nothing of it may be stepped."""
    view, layers = _parts(env)
    copies = []
    for layer in layers:
        if layer.build is not None:
            copies.append(replace(layer, original=None))
        elif not layer.exports and layer.channels is not Channel.REWARD:
            raise uncopied(layer.name)
    return _Parts(view, copies)


def _view_layers(view: TrainingView, system: System) -> list[Layer]:
    plant = _plant_spaces(system)
    seeing = Spaces(view.observation_space, plant.action)
    learner = Spaces(view.observation_space, view.action_space)
    name = "the training environment's scaling"
    return [
        conversion_layer(name, Channel.OBSERVATION, plant, seeing, view.observe),
        conversion_layer(name, Channel.ACTION, seeing, learner, view.inputs),
    ]


def _plant_spaces(system: System) -> Spaces:
    return Spaces(box(system.observation_box), box(system.limits))
