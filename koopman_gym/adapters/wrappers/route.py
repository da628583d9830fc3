"""Which of an environment's layers stand between one agent and the plant.

A policy goes through them all. An `Agent` works in the plant's units, so for it the layers that
only change units are undone, and those that change what happens are kept.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from koopman_gym.adapters.wrappers.layers import Channel, Env, Layer, conversion_layer, is_real
from koopman_gym.adapters.wrappers.probing import Affine, Behaviour, Effect, behaviours
from koopman_gym.adapters.wrappers.stack import Stack
from koopman_gym.errors import InputError
from koopman_gym.systems.environments import is_a
from koopman_gym.values import Array

_FEWEST_SAMPLES = 2  # Running statistics of fewer have no variance.


@dataclass(frozen=True, eq=False)
class Route:
    """The layers that an agent acts through, from the plant outwards.

    A layer that has an `original` is stepped itself, so that it can record. Others are copied.
    """

    stack: Stack
    layers: tuple[Layer, ...] = ()
    doubts: tuple[str, ...] = ()
    undoes_units: bool = False

    @property
    def is_borrowed(self) -> bool:
        """Whether episodes run on the user's own objects, and so one at a time."""
        has_window = getattr(self.stack.plant, "render_mode", None) == "human"
        return has_window or any(layer.original is not None for layer in self.layers)

    @property
    def needs_environments(self) -> bool:
        """False if `observe` and `inputs` are all that the layers do."""
        return self.is_borrowed or any(layer.conversion is None for layer in self.layers)

    @property
    def action_shape(self) -> tuple[int, ...] | None:
        """None unless an action is real numbers."""
        space = replace(self.stack, layers=self.layers).spaces.action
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

    def plant(self) -> Env:
        """The bare plant for an episode, with the System's horizon."""
        own = self.stack.plant if self.is_borrowed else None
        return gymnasium.wrappers.TimeLimit(own or self.stack.new_plant(), self.stack.system.steps)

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


class _Probed(NamedTuple):
    layer: Layer
    behaviour: Behaviour


def route_through(stack: Stack, plant_units: bool) -> Route:
    layers = _without_unseen_rewards(stack.layers)
    if all(layer.converts for layer in layers):  # Nothing has to be found out.
        probed = [_Probed(layer, Behaviour(Effect.UNITS, Effect.UNITS)) for layer in layers]
    else:
        probed = list(map(_Probed, layers, behaviours(replace(stack, layers=layers), plant_units)))
    undoes_units = plant_units and any(map(_changes_units, probed))
    if plant_units:
        probed = _without_outer_conversions(probed)
    doubts = [doubt for entry in probed for doubt in _doubts(entry, stack, plant_units)]
    kept = [_copied_unless_recording(entry) for entry in probed]
    if plant_units:
        kept += _inverses(probed, stack)
    return Route(stack, tuple(kept), tuple(doubts), undoes_units)


def _without_unseen_rewards(layers: tuple[Layer, ...]) -> tuple[Layer, ...]:
    """A changed reward matters only to a layer above that can read it."""
    readers = [index for index, layer in enumerate(layers) if layer.channels is Channel.ALL]
    last_reader = max(readers, default=-1)
    return tuple(
        layer
        for index, layer in enumerate(layers)
        if layer.channels is not Channel.REWARD or index < last_reader
    )


def _without_outer_conversions(probed: list[_Probed]) -> list[_Probed]:
    """Drops a known change of units, unless a layer above works in those units, as noise would.

    One that was only probed stays under its inverse, with whatever else it does now and then.
    """
    kept: list[_Probed] = []
    in_use = Channel(0)
    for entry in reversed(probed):
        layer = entry.layer
        if not layer.converts or layer.channels & in_use:
            kept.insert(0, entry)
            in_use |= layer.channels
    return kept


def _copied_unless_recording(entry: _Probed) -> Layer:
    layer, behaviour = entry
    has_statistics = layer.moments or hasattr(layer.original, "update_running_mean")
    may_record = behaviour.is_idle and layer.channels is Channel.ALL and not has_statistics
    return layer if may_record or layer.build is None else replace(layer, original=None)


def _inverses(probed: list[_Probed], stack: Stack) -> list[Layer]:
    """Layers to put on top, which take the remaining changes of units back, the outermost first."""
    inverses = []
    spaces = replace(stack, layers=tuple(layer for layer, _ in probed)).spaces
    for layer, behaviour in reversed(probed):
        if layer.converts and _is_unclear(behaviour):
            raise _not_the_plants(layer.name)
        if behaviour.inner_observation is not None:
            outer = spaces._replace(observation=layer.inner.observation)
            back = _shaped(behaviour.inner_observation, outer.observation)
            inverses.append(conversion_layer(layer.name, Channel.OBSERVATION, spaces, outer, back))
            spaces = outer
        if behaviour.outer_action is not None:
            outer = spaces._replace(action=layer.inner.action)
            back = _within(behaviour.outer_action, layer.outer.action)
            inverses.append(conversion_layer(layer.name, Channel.ACTION, spaces, outer, back))
            spaces = outer
    system = stack.system
    shapes = getattr(spaces.observation, "shape", None), spaces.action.shape
    if shapes != ((system.n,), (system.m,)):
        unclear = [p.layer.name for p in probed if _is_unclear(p.behaviour)]
        raise _not_the_plants(", ".join(unclear) or "a wrapper")
    return [replace(layer, conversion=None) for layer in inverses]


def _shaped(function: Affine, space: Any) -> Callable[[Any], Any]:
    if isinstance(space, gymnasium.spaces.Box):
        return lambda value: function(value).reshape(space.shape)
    return function  # The next inverse flattens it anyway.


def _within(function: Affine, space: Any) -> Callable[[Any], Any]:
    return lambda value: np.clip(function(value).reshape(space.shape), space.low, space.high)


def _changes_units(entry: _Probed) -> bool:
    layer, behaviour = entry
    return layer.converts or Effect.UNITS in (behaviour.observation, behaviour.action)


def _is_unclear(behaviour: Behaviour) -> bool:
    return Effect.UNCLEAR in (behaviour.observation, behaviour.action)


def _not_the_plants(name: str) -> InputError:
    return InputError(
        f"This agent works with the plant's own states and inputs, and {name} cannot be undone. "
        "Score it without that, or pass a function that takes what the wrappers show."
    )


def _doubts(entry: _Probed, stack: Stack, plant_units: bool) -> Iterator[str]:
    layer, behaviour = entry
    if plant_units and _is_unclear(behaviour):
        yield (
            f"It is not clear whether {layer.name} changes units or what happens. It was kept, and "
            "the agent works in the plant's units. If it only changes units, give it a bounded "
            "space in the new units, or score without it."
        )
    if not plant_units and any(rms.count < _FEWEST_SAMPLES for rms in layer.moments):
        yield (
            f"The statistics of {layer.name} are empty, and scoring does not fill them. Use the "
            "wrapper that the agent was trained under, or load its statistics."
        )
    if behaviour.drifts:
        yield (
            f"What {layer.name} shows depends on earlier episodes. Each episode began with it as "
            "it is now, but it may drift within one. If it keeps statistics, have it stop when "
            "its `update_running_mean` is False."
        )
    if behaviour.shows_reward and stack.view is not None:
        yield (
            f"{layer.name} shows the agent the reward, which in scoring is minus the true cost "
            "and not the training reward. Train on a KoopmanGym/ id to have the same in both."
        )
    if stack.view is not None and is_a(layer.original, "minari", "DataCollector"):
        yield (
            f"{layer.name} recorded the true plant's rewards and episodes, not the training "
            "environment's. Collect from a KoopmanGym/ id, or step this environment yourself, "
            "with env.unwrapped.view.policy(agent) for an agent that works in the plant's units."
        )
    is_stepped = layer.build is None and layer.channels is Channel.OBSERVATION
    if is_stepped and not plant_units and not hasattr(layer.original, "update_running_mean"):
        yield (
            f"{layer.name} cannot be copied, so it was stepped itself, and any statistics in it "
            "have moved. Keep open files and the like out of it."
        )
