"""Starting guesses for the numerical optimum: pairs of states (steps + 1, n) and inputs."""

from collections.abc import Iterator, Sequence

import numpy as np

from koopman_gym.optimum.exact import ExactOptimum, has_exact_optimum
from koopman_gym.simulation.stepper import State
from koopman_gym.simulation.symbolic import local_regulator
from koopman_gym.simulation.trajectory import Trajectory, simulate
from koopman_gym.systems.system import System
from koopman_gym.systems.values import Array

Guess = tuple[Array, Array]

_RANDOM_TRIALS = 24


def guesses(system: System, start: Array) -> Iterator[Guess]:
    """Unlike guesses, the most promising first. The same start always gets the same ones."""
    if has_exact_optimum(system):
        with np.errstate(all="ignore"):
            states, inputs, _ = system.derived(ExactOptimum).trajectory(start)
        if np.isfinite(states).all():
            yield states, np.clip(inputs, *system.limits.T)
    regulated = _regulated(system, start, np.zeros((0, system.m)))
    if not regulated.diverged:
        yield regulated.states, regulated.inputs
    yield _straight_line(system, start, 0.1)
    ranked = pushed_guesses(system, start)
    yield from ranked[:2] + ranked[2:8:2]
    yield _straight_line(system, start, 0.3)
    yield _straight_line(system, start, 0.02)


def pushed_guesses(system: System, start: Array) -> list[Guess]:
    """A random push and then LQR, the cheapest first. They find other swings and other lobes."""
    rng = np.random.default_rng(0)
    trials = [_regulated(system, start, _random_push(system, rng)) for _ in range(_RANDOM_TRIALS)]
    ranked = sorted((trial for trial in trials if not trial.diverged), key=lambda t: t.cost)
    return [(trial.states, trial.inputs) for trial in ranked]


def _straight_line(system: System, start: Array, share: float) -> Guess:
    """To the target within a share of the horizon."""
    left = np.clip(1 - np.arange(system.steps + 1) / max(share * system.steps, 1), 0, 1)
    states = system.target + np.outer(left, start - system.target)
    return states, np.tile(system.holding_input, (system.steps, 1))


def _random_push(system: System, rng: np.random.Generator) -> Array:
    levels = rng.uniform(-1.5, 1.5, (3, system.m)).clip(-1, 1)
    levels = system.limits.mean(axis=1) + levels * np.diff(system.limits)[:, 0] / 2
    return np.repeat(levels, rng.integers(0, max(system.steps // 15, 2), 3, endpoint=True), axis=0)


def _regulated(system: System, start: Array, opening: Array) -> Trajectory:
    gain = system.derived(local_regulator)[0]
    offset = system.holding_input + gain @ system.target

    def control(step: int, state: State) -> Sequence[float]:
        action: list[float] = (
            opening[step] if step < len(opening) else offset - gain @ state
        ).tolist()
        return action

    return simulate(system, start, control)
