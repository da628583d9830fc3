"""How far a controlled plant's states and inputs go: what a design has to cover.

Neither the starts nor the limits tell. A state may start at rest, and a limit may be huge.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from koopman_agents.arrays import Array, Mask
from koopman_gym import System, design

_TRIALS = 8  # Enough for one of them to start far out.
_LOST = 3.0  # In spreads of the starts. Past this LQR has failed, and shows nothing more.

HEADROOM = 10.0  # A nonlinear plant may need this many times the input of its linearisation.


@dataclass(frozen=True, eq=False)
class WorkingRange:
    """`states` (n,) and `inputs` (m,) are distances from the target and the holding input.

    `at_rest` (n,) marks the states whose starts say nothing of their size.
    """

    states: Array
    inputs: Array
    at_rest: Mask


def working_range(system: System) -> WorkingRange:
    return system.derived(_estimate)


def _estimate(system: System) -> WorkingRange:
    gain, _ = design.local_regulator(system)
    spread = np.abs(system.start - system.target[:, None]).max(axis=1)
    spread = np.where(system.angle, system.scales.states, spread)
    at_rest = system.scales.states > spread
    states = system.scales.states
    if at_rest.any():
        peaks = _peaks(system, at_rest)
        states = np.where(at_rest & (peaks > spread), peaks, states)
    inputs = np.maximum(np.abs(gain) @ states, _effective_inputs(system, states))
    return WorkingRange(states, inputs, at_rest)


def working_limits(system: System, headroom: float = HEADROOM) -> Array:
    """The input limits (m, 2), drawn in to `headroom` times the working range."""
    return design.input_range(system, headroom * working_range(system).inputs)


def lqr_episodes(system: System, starts: Array) -> list[design.Trajectory]:
    """Under the local regulator, which exists even where the target cannot be stabilised."""
    gain, _ = design.local_regulator(system)

    def lqr(x: Sequence[float]) -> list[float]:
        u = system.holding_input - gain @ system.difference(np.array(x), system.target)
        return list(u.tolist())

    return [design.simulate(system, start, lqr) for start in starts]


def _peaks(system: System, at_rest: Mask) -> Array:
    """Each state's farthest distance from the target under LQR, until LQR loses the plant.

    A training id's range would not serve. It leaves out episodes that do not settle, and so misses
    the swing of a lightly damped plant with a weak input.
    """
    peaks = np.zeros(system.n)
    for episode in lqr_episodes(system, system.sample_starts(np.random.default_rng(0), _TRIALS)):
        distances = np.abs(episode.states - system.target)
        if episode.diverged:
            distances = distances[:-1]
        held = (distances <= _LOST * system.scales.states)[:, ~at_rest].all(axis=1)
        peaks = np.maximum(peaks, distances[np.logical_and.accumulate(held)].max(axis=0))
    return peaks


def _effective_inputs(system: System, states: Array) -> Array:
    """Each input's scale, or less where less moves a state across its range in one step."""
    with np.errstate(all="ignore"):
        B = design.linearise(system).without_constant().sampled(system.dt).B
        effects = (np.abs(B) / states[:, None]).max(axis=0)
        return np.asarray(np.fmin(system.scales.inputs, 1 / effects))
