"""How far a controlled plant's states and inputs go: what a design has to cover.

Neither the starts nor the limits tell. A state may start at rest, and a limit may be huge.
"""

from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np

from koopman_agents.arrays import Array, Mask
from koopman_gym import System, design

_DEVIATIONS = 3.0  # A state's range, in its typical distances from the target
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
        states = np.where(at_rest, _DEVIATIONS * _typical_distances(system), states)
    inputs = np.maximum(np.abs(gain) @ states, _effective_inputs(system, states))
    return WorkingRange(states, inputs, at_rest)


def working_limits(system: System, headroom: float = HEADROOM) -> Array:
    """The input limits (m, 2), drawn in to `headroom` times the working range."""
    return design.input_range(system, headroom * working_range(system).inputs)


def _typical_distances(system: System) -> Array:
    """How far each state goes in episodes: the scale of its observation in a training id."""
    env: Any = gymnasium.make("KoopmanGymRL/Custom-v0", system=system, disable_env_checker=True)
    scales = dict(zip(env.unwrapped.view.observables, env.unwrapped.view.scale, strict=True))
    return np.array([scales.get(name, 0.0) for name in system.states])  # Angles are not listed.


def _effective_inputs(system: System, states: Array) -> Array:
    """Each input's scale, or less where less moves a state across its range in one step."""
    with np.errstate(all="ignore"):
        B = design.linearise(system).without_constant().sampled(system.dt).B
        effects = (np.abs(B) / states[:, None]).max(axis=0)
        return np.asarray(np.fmin(system.scales.inputs, 1 / effects))
