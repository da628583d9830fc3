"""What a wrapper does, found by sending known observations and actions through a copy of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from koopman_gym import streams
from koopman_gym.adapters.nested import copied, flat
from koopman_gym.adapters.wrappers.blueprint import Blueprint
from koopman_gym.adapters.wrappers.layers import Channel, Env, Layer, Spaces, is_real
from koopman_gym.adapters.wrappers.stack import Stack
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_SPARE_SAMPLES = 60  # Beyond twice the unknowns of a fit, so that an exact fit is no accident
_LARGEST_OBSERVATION = 5000  # Numbers. The fit for so many takes minutes.
_FEW_SAMPLES = 8
_HELD_POINTS = 4
_HELD_STEPS = 100  # The second half is averaged, so a delay or a filter has 50 steps to settle.
_WIDEST = 10.0  # Times a state's scale. A wrapper that clips should be seen to.
_EXACT = 1e-5  # Of a signal's spread: round-off in float32, with a margin
_NEAR = 0.02  # Of a signal's spread: a held value may be off by this much in the same units.
_STANDARD_ERRORS = 5.0  # Noise alone all but never moves a mean so far.


class Effect(Enum):
    NONE = auto()
    UNITS = auto()  # An affine change that the wrapper's space declares, and that loses nothing
    DISTURBS = auto()  # Noise, delay or a filter: a held value comes through, on average.
    UNCLEAR = auto()


@dataclass(frozen=True, eq=False)
class Affine:
    matrix: Array
    offset: Array

    def __call__(self, value: Any) -> Array:
        return flat(value) @ self.matrix + self.offset


@dataclass(frozen=True, eq=False)
class Behaviour:
    """What a layer does to each signal. By default, nothing.

    Attributes:
        inner_observation: Recovers the observation beneath the layer, if only units change.
        outer_action: Gives the action that has a wanted effect beneath it, if only units change.
        hides: No affine map gives back the observation beneath it, as with noise or a delay.
        drifts: What it shows depends on earlier episodes.
        shows_reward: What it shows depends on the reward.
    """

    layer: Layer
    observation: Effect = Effect.NONE
    action: Effect = Effect.NONE
    inner_observation: Affine | None = None
    outer_action: Affine | None = None
    changes_reward: bool = False
    hides: bool = False
    drifts: bool = False
    shows_reward: bool = False

    @property
    def is_idle(self) -> bool:
        return self.observation is self.action is Effect.NONE and not self.changes_reward

    @property
    def is_unclear(self) -> bool:
        return Effect.UNCLEAR in (self.observation, self.action)

    @property
    def changes_units(self) -> bool:
        return self.layer.converts or Effect.UNITS in (self.observation, self.action)


class _Lengths(NamedTuple):
    """A signal first holds so many points, each for `_HELD_STEPS`, and then jumps about."""

    held_points: int
    jumps: int


class _Signals(NamedTuple):
    observations: Sequence[Any]
    actions: Sequence[Any]


class _Passage(NamedTuple):
    shown: list[Any]
    applied: list[Any]
    rewards: list[float]
    wrapper: Any


def behaviours(stack: Stack, inverts: bool) -> list[Behaviour]:
    """Of each layer, in the units that the layers beneath it give it.

    To be inverted, a layer needs more samples than it shows numbers. An image has too many, so
    there a few samples tell only whether each layer changes anything.
    """
    if all(layer.converts for layer in stack.layers):  # Nothing has to be found out.
        return [Behaviour(layer, Effect.UNITS, Effect.UNITS) for layer in stack.layers]
    rng, system, widest = streams.generator("wrapper probe"), stack.system, stack.widest_observation
    if widest > _LARGEST_OBSERVATION:
        lengths = _Lengths(0, _FEW_SAMPLES)
    else:
        unknowns = max(widest if inverts else len(system.readings), system.m)
        lengths = _Lengths(_HELD_POINTS, 2 * unknowns + _SPARE_SAMPLES)
    signals = _Signals(_states(system, lengths, rng), _actions(system.limits, lengths, rng))
    found = []
    for layer in stack.layers:
        behaviour = Behaviour(layer, changes_reward=layer.channels is Channel.REWARD)
        if layer.channels is not Channel.REWARD and not layer.exports:
            signals = signals._replace(actions=_outer_actions(layer, signals.actions, lengths, rng))
            try:
                behaviour, shown = _probe(layer, stack, signals)
                signals = signals._replace(observations=shown)
            except Exception:  # It cannot be copied, or needs more of a plant than a stand-in has.
                behaviour = Behaviour(
                    layer,
                    Effect.UNCLEAR if Channel.OBSERVATION in layer.channels else Effect.NONE,
                    Effect.UNCLEAR if Channel.ACTION in layer.channels else Effect.NONE,
                    hides=layer.channels is Channel.OBSERVATION and not layer.converts,
                )
        found.append(behaviour)
    return found


def _states(system: System, lengths: _Lengths, rng: np.random.Generator) -> list[Array]:
    points, count = lengths
    held = rng.uniform(-1, 1, (points, system.n)).repeat(_HELD_STEPS, axis=0)
    moving = rng.uniform(-1, 1, (count, system.n)) * np.geomspace(1, _WIDEST, count)[:, None]
    states = system.target + system.scales.states * np.vstack([held, moving])
    return list(np.nan_to_num(system.sensors.read(np.clip(states, *system.observation_box.T))))


def _actions(limits: Array, lengths: _Lengths, rng: np.random.Generator) -> list[Array]:
    (low, high), (points, count) = limits.T, lengths
    held = rng.uniform(low, high, (points, len(low))).repeat(_HELD_STEPS, axis=0)
    return [*held, *rng.uniform(low, high, (count, len(low)))]


def _outer_actions(
    layer: Layer, inner: Sequence[Any], lengths: _Lengths, rng: np.random.Generator
) -> Sequence[Any]:
    space = layer.outer.action
    if space == layer.inner.action:
        return inner
    if not isinstance(space, gymnasium.spaces.Box):
        space = copied(space)
        space.seed(0)
        return [space.sample() for _ in inner]
    if not space.is_bounded():
        return inner
    limits = np.column_stack([space.low.ravel(), space.high.ravel()])
    return [action.reshape(space.shape) for action in _actions(limits, lengths, rng)]


def _probe(layer: Layer, stack: Stack, signals: _Signals) -> tuple[Behaviour, list[Any]]:
    def sent_through(build: Callable[[Env, int], Env], reward: float = -1.0) -> _Passage:
        return _send(build(_StandIn(stack.new_plant(), layer.inner, reward), 0), signals)

    assert layer.build is not None
    first = sent_through(layer.build)
    given, shown = _rows(signals.observations), _rows(first.shown)
    asked, applied = _rows(signals.actions), _rows(first.applied)
    has_new_view = layer.converts or _declares(layer.inner.observation, layer.outer.observation)
    seen_as, inner_observation = _effect(given, shown, has_new_view)
    has_new_actions = _declares(layer.inner.action, layer.outer.action)
    acted_as, outer_action = _effect(asked, applied, has_new_actions)
    can_invert = is_real(layer.outer.action) and asked.shape == applied.shape
    if acted_as is Effect.UNITS and not can_invert:
        acted_as, outer_action = Effect.UNCLEAR, None

    def differs(passage: _Passage) -> bool:
        return not np.array_equal(_rows(passage.shown), shown, equal_nan=True)

    # A layer that converts is frozen, and one that uses NumPy's global generator never repeats.
    may_vary = seen_as is not Effect.NONE and not layer.converts
    repeats = may_vary and not differs(sent_through(layer.build))
    behaviour = Behaviour(
        layer,
        seen_as,
        acted_as,
        inner_observation,
        outer_action,
        changes_reward=any(reward != -1.0 for reward in first.rewards),
        hides=may_vary and seen_as is not Effect.UNITS and _way_back(given, shown) is None,
        # The used wrapper, with all that it remembers but its random numbers from the start
        drifts=repeats and differs(sent_through(Blueprint(first.wrapper).build)),
        shows_reward=repeats and differs(sent_through(layer.build, reward=-2.0)),
    )
    return behaviour, first.shown


class _StandIn(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Stands for everything beneath a wrapper: shows `observation`, and keeps the last action."""

    def __init__(self, plant: Env, spaces: Spaces, reward: float) -> None:
        super().__init__(plant)
        self.observation_space, self.action_space = spaces
        self.observation: Any = None
        self.action: Any = None
        self._reward = reward

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self.env.reset(seed=seed)
        return copied(self.observation), {}

    def step(self, action: Any) -> Any:
        self.action = copied(action)
        return copied(self.observation), self._reward, False, False, {}


def _send(wrapper: Any, signals: _Signals) -> _Passage:
    stand_in, passage = wrapper.env, _Passage([], [], [], wrapper)
    stand_in.observation = signals.observations[0]
    stand_in.action = np.zeros(stand_in.action_space.shape)
    wrapper.reset(seed=0)
    for observation, action in zip(*signals, strict=True):
        stand_in.observation = observation
        shown, reward, *_ = wrapper.step(copied(action))
        passage.shown.append(copied(shown))
        passage.applied.append(stand_in.action)
        passage.rewards.append(float(reward))
    return passage


def _rows(values: Sequence[Any]) -> Array:
    return np.array([flat(value) for value in values])


def _declares(inner: Any, outer: Any) -> bool:
    """Whether a wrapper's space tells of other units. An unbounded one tells nothing."""
    if inner.shape != outer.shape or not isinstance(outer, gymnasium.spaces.Box):
        return bool(inner != outer)
    return bool(np.isfinite([outer.low, outer.high]).any()) and not same_box(inner, outer)


def _effect(sent: Array, received: Array, is_declared: bool) -> tuple[Effect, Affine | None]:
    """The effect on one signal and, for a change of units, the way back to what was sent."""
    same_size = sent.shape == received.shape
    if same_size and not is_declared and _is_same(received, sent):
        return Effect.NONE, None
    if not _can_fit(received):
        return Effect.UNCLEAR, None
    if (back := _way_back(sent, received)) is not None:
        # With its space unchanged, a factor may be other units or a faulty sensor or actuator.
        return (Effect.UNITS, back) if is_declared else (Effect.UNCLEAR, None)
    if same_size and len(sent) > _FEW_SAMPLES and _passes_held_values(sent, received):
        return Effect.DISTURBS, None
    return Effect.UNCLEAR, None


def _is_same(received: Array, sent: Array) -> bool:
    round_off = _EXACT * sent.std(axis=0) + np.finfo(np.float32).eps * np.abs(sent)
    return bool((np.abs(received - sent) <= round_off).all())


def _can_fit(received: Array) -> bool:
    return len(received) > 2 * received.shape[1] and bool(np.isfinite(received).all())


def _way_back(sent: Array, received: Array) -> Affine | None:
    if not _can_fit(received):
        return None
    back = _fit(received, sent)
    return back if _is_same(received @ back.matrix + back.offset, sent) else None


def _fit(given: Array, wanted: Array) -> Affine:
    centre, spread = given.mean(axis=0), given.std(axis=0)
    spread[np.ptp(given, axis=0) == 0] = np.inf
    scaled = (given - centre) / spread
    matrix = np.linalg.lstsq(scaled, wanted - wanted.mean(axis=0))[0] / spread[:, None]
    return Affine(matrix, wanted.mean(axis=0) - centre @ matrix)


def _passes_held_values(sent: Array, received: Array) -> bool:
    def settled(rows: Array) -> Array:
        held = rows[: _HELD_POINTS * _HELD_STEPS].reshape(_HELD_POINTS, _HELD_STEPS, -1)
        return held[:, _HELD_STEPS // 2 :]

    errors = settled(received) - settled(sent)
    standard_error = errors.std(axis=1) / np.sqrt(errors.shape[1])
    allowed = _STANDARD_ERRORS * standard_error + _NEAR * sent.std(axis=0)
    return bool((np.abs(errors.mean(axis=1)) <= allowed).all())


def same_box(first: Any, second: Any) -> bool:
    """Whether two spaces are equal, but for the precision of their numbers."""
    if not isinstance(first, gymnasium.spaces.Box) or not isinstance(second, gymnasium.spaces.Box):
        return bool(first == second)
    if first.shape != second.shape:
        return False
    return np.allclose([first.low, first.high], [second.low, second.high], rtol=_EXACT, atol=0)
