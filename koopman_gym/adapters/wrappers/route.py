"""Which of an environment's layers stand between one agent and the plant.

A policy goes through them all. An `Agent` works in the plant's units, so for it the layers that
only change units are undone, and those that change what happens are kept.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from koopman_gym.adapters.wrappers.layers import Channel, Layer, conversion_layer
from koopman_gym.adapters.wrappers.probing import Affine, Behaviour, Effect, behaviours
from koopman_gym.adapters.wrappers.stack import Stack
from koopman_gym.errors import InputError
from koopman_gym.systems.environments import is_a

_FEWEST_SAMPLES = 2  # Running statistics of fewer have no variance.
_QUICK_TO_INVERT = 500  # Numbers in an observation


class Route(NamedTuple):
    """The `stack` has the layers that the agent acts through."""

    stack: Stack
    doubts: tuple[str, ...]
    undoes_units: bool


def hiding_wrapper(stack: Stack) -> str | None:
    """The name of a wrapper that may keep part of the plant's observation from an agent."""
    generator = np.random.get_state()  # noqa: NPY002  A wrapper's noise may come from it.
    probed = behaviours(stack, inverts=stack.widest_observation <= _QUICK_TO_INVERT)
    np.random.set_state(generator)  # noqa: NPY002
    return next((behaviour.layer.name for behaviour in probed if behaviour.hides), None)


def route_through(stack: Stack, plant_units: bool, takes: Collection[int] = ()) -> Route:
    """`takes` are lengths of observation, other than the plant's, that the agent was made for."""
    stack = replace(stack, layers=_without_unseen_rewards(stack.layers))
    probed = behaviours(stack, inverts=plant_units)
    undoes_units = plant_units and any(behaviour.changes_units for behaviour in probed)
    if plant_units:
        probed = _without_outer_conversions(probed)
    meant = [behaviour for behaviour in probed if not _is_its_sensor(behaviour, takes)]
    doubts = [doubt for behaviour in meant for doubt in _doubts(behaviour, stack, plant_units)]
    stack = replace(stack, layers=tuple(map(_copied_unless_recording, probed)))
    if plant_units:
        stack = replace(stack, layers=(*stack.layers, *_inverses(probed, stack, takes)))
    return Route(stack, tuple(doubts), undoes_units)


def _is_its_sensor(behaviour: Behaviour, takes: Collection[int]) -> bool:
    """Whether it changes the observation's length to just what the agent takes."""
    layer = behaviour.layer
    inner, outer = (getattr(side.observation, "shape", None) for side in (layer.inner, layer.outer))
    is_clear = behaviour.action is not Effect.UNCLEAR and not behaviour.drifts
    return is_clear and inner != outer and outer in [(size,) for size in takes]


def _without_unseen_rewards(layers: tuple[Layer, ...]) -> tuple[Layer, ...]:
    """A changed reward matters only to a layer above that can read it."""
    readers = [index for index, layer in enumerate(layers) if layer.channels is Channel.ALL]
    last_reader = max(readers, default=-1)
    return tuple(
        layer
        for index, layer in enumerate(layers)
        if layer.channels is not Channel.REWARD or index < last_reader
    )


def _without_outer_conversions(probed: list[Behaviour]) -> list[Behaviour]:
    """Drops a known change of units, unless a layer above works in those units, as noise would.

    One that was only probed stays under its inverse, with whatever else it does now and then.
    """
    kept: list[Behaviour] = []
    in_use = Channel(0)
    for behaviour in reversed(probed):
        layer = behaviour.layer
        if not layer.converts or layer.channels & in_use:
            kept.insert(0, behaviour)
            in_use |= layer.channels
    return kept


def _copied_unless_recording(behaviour: Behaviour) -> Layer:
    layer = behaviour.layer
    has_statistics = layer.moments or hasattr(layer.original, "update_running_mean")
    may_record = behaviour.is_idle and layer.channels is Channel.ALL and not has_statistics
    return layer if may_record or layer.build is None else replace(layer, original=None)


def _inverses(probed: list[Behaviour], stack: Stack, takes: Collection[int]) -> list[Layer]:
    """Layers to put on top, which take the remaining changes of units back, the outermost first."""
    inverses, spaces = [], stack.spaces
    for behaviour in reversed(probed):
        layer = behaviour.layer
        if layer.converts and behaviour.is_unclear:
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
    if shapes not in [((size,), (system.m,)) for size in (len(system.readings), *takes)]:
        unclear = [behaviour.layer.name for behaviour in probed if behaviour.is_unclear]
        raise _not_the_plants(", ".join(unclear) or "a wrapper")
    return [replace(layer, conversion=None) for layer in inverses]


def _shaped(function: Affine, space: Any) -> Callable[[Any], Any]:
    if isinstance(space, gymnasium.spaces.Box):
        return lambda value: function(value).reshape(space.shape)
    return function  # The next inverse flattens it anyway.


def _within(function: Affine, space: Any) -> Callable[[Any], Any]:
    return lambda value: np.clip(function(value).reshape(space.shape), space.low, space.high)


def _not_the_plants(name: str) -> InputError:
    return InputError(
        f"This agent works with the plant's own states and inputs, and {name} cannot be undone. "
        "Score it without that, or pass a function that takes what the wrappers show."
    )


def _doubts(behaviour: Behaviour, stack: Stack, plant_units: bool) -> Iterator[str]:
    layer = behaviour.layer
    if plant_units and behaviour.is_unclear:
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
