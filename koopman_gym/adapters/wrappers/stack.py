"""Any environment taken apart: the plant, and the layers between it and an agent."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import gymnasium
import numpy as np

from koopman_gym.adapters.wrappers.layers import (
    Channel,
    Env,
    Layer,
    Spaces,
    conversion_layer,
    is_real,
    layer_of,
    uncopied,
)
from koopman_gym.envs.common import box, observation_space
from koopman_gym.envs.env import KoopmanEnv
from koopman_gym.envs.training_view import TrainingView
from koopman_gym.systems.environments import ask_sub_env, is_environment, nesting
from koopman_gym.systems.lookup import TRAINING_PREFIX
from koopman_gym.systems.system import System
from koopman_gym.values import Array


@dataclass(frozen=True, eq=False)
class Stack:
    """A plant under its layers.

    Attributes:
        layers: From the plant outwards. In an episode, one that has an `original` is stepped
            itself, so that it can record. Others are copied.
        view: A training environment's, which makes the first two layers.
        plant: The bare environment that the user watches or records, if there can be one.
        draws: Whether a wrapper may ask the plant for a frame.
    """

    system: System
    layers: tuple[Layer, ...] = ()
    view: TrainingView | None = None
    plant: Env | None = None
    draws: bool = False

    @property
    def spaces(self) -> Spaces:
        """What an agent sees and does above every layer."""
        observation, action = _plant_spaces(self.system)
        for layer in self.layers:
            if layer.outer.observation is not layer.inner.observation:
                observation = layer.outer.observation
            if layer.outer.action is not layer.inner.action:
                action = layer.outer.action
        return Spaces(observation, action)

    @property
    def widest_observation(self) -> int:
        """How many numbers it has, at any layer."""
        spaces = [layer.outer.observation for layer in self.layers]
        sizes = [gymnasium.spaces.flatdim(space) for space in spaces if space is not None]
        return max(sizes, default=len(self.system.readings))

    def new_plant(self, render_mode: str | None = None) -> Env:
        plant: Any = KoopmanEnv(self.system, render_mode or ("rgb_array" if self.draws else None))
        if self.view is not None:
            plant.view = self.view  # A wrapper may look for it.
        return plant  # type: ignore[no-any-return]

    @property
    def is_borrowed(self) -> bool:
        """Whether episodes run on the user's own objects, and so one at a time."""
        has_window = getattr(self.plant, "render_mode", None) == "human"
        return has_window or any(layer.original is not None for layer in self.layers)

    @property
    def needs_environments(self) -> bool:
        """False if `observe` and `inputs` are all that the layers do."""
        return self.is_borrowed or any(layer.conversion is None for layer in self.layers)

    @property
    def action_shape(self) -> tuple[int, ...] | None:
        """None unless an action is real numbers."""
        space = self.spaces.action
        return space.shape if is_real(space) else None

    def observe(self, states: Array) -> Any:
        for layer in self.layers:
            if layer.conversion and layer.channels is Channel.OBSERVATION:
                states = layer.conversion(states)
        return states

    def inputs(self, actions: Array) -> Array:
        for layer in reversed(self.layers):
            if layer.conversion and layer.channels is Channel.ACTION:
                actions = layer.conversion(actions)
        return actions

    def episode_plant(self) -> Env:
        """The bare plant for an episode, with the System's horizon."""
        own = self.plant if self.is_borrowed else None
        return gymnasium.wrappers.TimeLimit(own or self.new_plant(), self.system.steps)

    @contextmanager
    def around(self, env: Env, seed: int) -> Iterator[Env]:
        """`env` under the layers. Borrowed wrappers go back to their own places afterwards."""
        with ExitStack() as restore:
            for layer in self.layers:
                if layer.original is None:
                    assert layer.build is not None
                    env = layer.build(env, seed)
                else:
                    restore.callback(setattr, layer.original, "env", layer.original.env)
                    layer.original.env = env
                    if getattr(layer.original, "update_running_mean", False):
                        restore.callback(setattr, layer.original, "update_running_mean", True)
                        layer.original.update_running_mean = False
                    env = layer.original
            yield env


def stack_of(env: Any, system: System, is_in_use: bool = False) -> Stack:
    """`system` is `system_of(env)`. Of several sub-environments, the first stands for all.

    Of an environment that `is_in_use`, as of any vector environment, nothing is ever stepped.
    """
    parts = _copied_parts if is_in_use else _parts
    view, layers = parts(env) if is_environment(env) else (None, [])
    if isinstance(env, str) and is_training(env):
        view = system.derived(TrainingView)
    if view is not None:
        layers = [*_view_layers(view, system), *layers]
    draws = getattr(env, "render_mode", None) in ("rgb_array", "rgb_array_list")
    stack = Stack(system, tuple(layers), view, draws=draws)
    if is_in_use or not isinstance(env, gymnasium.Env):
        return stack
    # A training environment has walls, so the true plant is shown in its place.
    plant = env.unwrapped if view is None else stack.new_plant(env.unwrapped.render_mode)
    return replace(stack, plant=plant)


def is_training(env: object) -> bool:
    """Whether it is a training id, or an environment made from one."""
    if isinstance(env, str):
        return env.removeprefix("koopman_gym:").startswith(TRAINING_PREFIX)
    if not is_environment(env):
        return False
    core = nesting(env)[-1]
    return hasattr(core, "view") if hasattr(core, "system") else ask_sub_env(core, 0, is_training)


@contextmanager
def global_generator_kept(env: object) -> Iterator[None]:
    """A vector environment is left as it was, even if its wrappers draw from `np.random`."""
    state = np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        if is_environment(env) and not isinstance(env, gymnasium.Env):
            np.random.set_state(state)  # noqa: NPY002


def _parts(env: object) -> tuple[TrainingView | None, list[Layer]]:
    core, *wrappers = reversed(nesting(env))
    layers = [layer for layer in map(layer_of, wrappers) if layer is not None]
    if hasattr(core, "system"):
        return getattr(core, "view", None), layers
    view, inner = ask_sub_env(core, 0, _copied_parts)
    return view, inner + layers


def _copied_parts(env: object) -> tuple[TrainingView | None, list[Layer]]:
    """For an environment in mid-episode, of which nothing may be stepped."""
    view, layers = _parts(env)
    copies = []
    for layer in layers:
        if layer.build is not None:
            copies.append(replace(layer, original=None))
        elif not layer.exports and layer.channels is not Channel.REWARD:
            raise uncopied(layer.name)
    return view, copies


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
    return Spaces(observation_space(system), box(system.limits))
