"""How far each state goes from the target in a reasonable episode.

The starts alone do not tell: a pendulum starts almost at rest, and swings up fast. So a few
episodes are tried, under LQR and under random inputs. The training ids take their observations and
walls from this, and users' trained models depend on those: a change here needs new ids.
"""

import numpy as np

from koopman_gym import streams
from koopman_gym.simulation.kicks import unscored_keys
from koopman_gym.simulation.policy import ByStep
from koopman_gym.simulation.stepper import Floats
from koopman_gym.simulation.trajectory import RecordedEpisode, drive, simulate
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_TRIALS = 8  # Enough for one of them to start far out.
_MOST_STEPS = 1000  # Of a trial; its peaks come early.
_SETTLED = 0.1  # Of the costliest start's cost. An episode that ends below it was a good one.
_LOST = 4.0  # Likewise. Random inputs that have got this far show nothing more.
_SWITCHES = 25  # How often a random input changes in an episode, on average
_OVERSHOOT = 2.0  # A peak may be this many times the reach.
_SAMPLES = 1000


def reach(system: System) -> Array:
    """A positive distance for each state, (n,). It is at least that of the farthest start."""
    if system.is_hidden:
        return system.nominal.derived(reach)
    rng = streams.generator("training reach")
    starts = system.sample_starts(rng, _TRIALS)
    costliest = system.state_costs(starts).max() or system.scales.cost
    visited = [starts]
    if system.m:
        visited += [_under_random_inputs(system, x, rng, _LOST * costliest) for x in starts]
        visited += _settled_under_lqr(system, starts, _SETTLED * costliest)
    peaks = np.abs(np.vstack(visited) - system.target).max(axis=0)
    return np.asarray(np.maximum(system.scales.states, peaks / _OVERSHOOT))


def reading_reach(system: System) -> Array:
    """The same for each reading, (p,). One that reads a state has that state's."""
    sensors, distances = system.sensors, system.derived(reach)
    drawn = system.variation.sample(np.random.default_rng(1), _SAMPLES)
    offsets = sensors.read(states_within_reach(system), drawn) - sensors.read(system.target)
    # That of a uniform distribution with the same mean square
    widths = np.sqrt(3 * np.nanmean(offsets**2, axis=0))
    shown = zip(sensors.shown, np.where(widths > 0, widths, 1.0), strict=True)
    return np.array([width if i is None else distances[i] for i, width in shown])


def states_within_reach(system: System) -> Array:
    """A seeded sample, (count, n)."""
    distances = system.derived(reach)
    offsets = np.random.default_rng(0).uniform(-distances, distances, (_SAMPLES, system.n))
    return np.asarray(np.clip(system.target + offsets, *system.observation_box.T))


class _UntilLost(RecordedEpisode):
    """It has no kicks, and stops at the first state that costs more than `highest_cost`."""

    def __init__(self, system: System, start: Array, highest_cost: float) -> None:
        super().__init__(system, start, None, 0)
        self._system, self._highest_cost, self.is_lost = system, highest_cost, False

    def step(self, action: Floats) -> None:
        super().step(action)
        cost = self._system.state_costs(np.array(self.states[-1]))
        self.is_lost = self.crashed or bool(cost > self._highest_cost)
        if self.is_lost or len(self.states) > _MOST_STEPS:
            self.running = False


def _under_random_inputs(
    system: System, start: Array, rng: np.random.Generator, highest_cost: float
) -> Array:
    steps = min(system.steps, _MOST_STEPS)
    pushes = rng.uniform(-1, 1, (steps, system.m)) * system.scales.inputs
    switches = rng.random(steps) < _SWITCHES / steps
    inputs = (system.holding_input + pushes[np.cumsum(switches) - switches[0]]).tolist()
    episode = _UntilLost(system, start, highest_cost)
    drive(ByStep(lambda step, _: inputs[step]), episode)
    return np.array(episode.states[:-1] if episode.is_lost else episode.states)


def _settled_under_lqr(system: System, starts: Array, settled_cost: float) -> list[Array]:
    from koopman_gym.simulation.symbolic import local_regulator  # CasADi is slow to import.

    gain, _ = system.derived(local_regulator)
    shortened = system.with_steps(min(system.steps, _MOST_STEPS))
    lqr = ByStep(lambda _, x: (system.holding_input - gain @ (x - system.target)).tolist())
    keys = unscored_keys("training reach", len(starts)).tolist()
    episodes = [simulate(shortened, x, lqr, key) for x, key in zip(starts, keys, strict=True)]
    if system.is_noisy:  # No episode settles, so those count that would without the kicks.
        ends = [simulate(shortened, start, lqr).states[-1] for start in starts]
    else:
        ends = [episode.states[-1] for episode in episodes]
    return [
        episode.states
        for episode, end in zip(episodes, ends, strict=True)
        if not episode.diverged and system.state_costs(end) < settled_cost
    ]
