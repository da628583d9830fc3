"""How a training episode differs from a scored one: its length, its walls and its rewards."""

from typing import Any

import numpy as np

from koopman_gym import values
from koopman_gym.envs.reach import reach
from koopman_gym.envs.training_view import TrainingView
from koopman_gym.errors import InputError
from koopman_gym.systems.lookup import load_system
from koopman_gym.systems.system import System

DEFAULTS = {
    "lifted": False,
    "episode_steps": None,
    "wall": 5.0,
    "crash_penalty": 100.0,
    "reward_scale": 0.25,  # At 1, a crash pays for a learner that still explores widely.
}

_SHORTEST_EPISODE = 100  # Steps, unless the plant's own horizon is shorter
_EPISODE_SHARE = 4  # Most of the cost comes in the first quarter of the horizon.
_TYPICAL_INPUT = 1 / 8  # Of the width between the limits
_SAMPLED_STARTS = 1000


class TrainingTask:
    """Reads the keywords of a training id: those in DEFAULTS, and the rest for the plant.

    Attributes:
        system: The true plant, on which a policy is scored.
        walled: The plant as it is trained on, with walls for bounds and a shorter horizon.
        given_steps: The keyword `episode_steps`, or None.
    """

    def __init__(self, keywords: dict[str, Any]) -> None:
        system, settings = _read(keywords)
        if system.m == 0:
            raise InputError(f"{system.name} has no input, so there is nothing to learn. Add one.")
        self.system = system
        self.view = TrainingView(system, settings["lifted"])

        walls = _walls(system, values.positive_number(settings["wall"], "wall"))
        steps = _episode_steps(system, settings["episode_steps"])
        self.walled = system.replace(**{"system.bounds": walls, "system.steps": steps})
        reward_scale = values.positive_number(settings["reward_scale"], "reward_scale")
        self.reward_factor = reward_scale / _typical_cost(system, self.view)
        self.crash_penalty = values.number(settings["crash_penalty"], "crash_penalty")
        self.given_steps = settings["episode_steps"]


def _read(keywords: dict[str, Any]) -> tuple[System, dict[str, Any]]:
    """The plant and the training settings. A parameter that has a setting's name wins."""
    keywords = dict(keywords)
    source = keywords.pop("source" if "source" in keywords else "system", None)
    settings = dict(DEFAULTS)
    for key in keywords.keys() & DEFAULTS.keys():
        if key not in load_system(source).parameters:
            settings[key] = keywords.pop(key)
    return load_system(source, **keywords), settings


def _walls(system: System, wall: float) -> Any:
    """(n, 2): `wall` times the reach from the target, around every start and inside the bounds.

    An angle has none. Nor has a reference, which is not the learner's doing.
    """
    distances = np.where(system.references, np.inf, wall * system.derived(reach))
    low = np.minimum(system.target - distances, system.start[:, 0])
    high = np.maximum(system.target + distances, system.start[:, 1])
    walls = np.clip(np.column_stack([low, high]), system.bounds[:, :1], system.bounds[:, 1:])
    return np.where(system.angle[:, None], [-np.inf, np.inf], walls)


def _episode_steps(system: System, given: object) -> int:
    if given is not None:
        return values.whole_number(given, "episode_steps")
    if system.Qf.any() or not system.rests:  # The late steps are then unlike the early ones.
        return system.steps
    return min(system.steps, max(_SHORTEST_EPISODE, system.steps // _EPISODE_SHARE))


def _typical_cost(system: System, view: TrainingView) -> float:
    """Of a first step with a moderate input."""
    starts = system.sample_starts(np.random.default_rng(0), _SAMPLED_STARTS)
    push = _TYPICAL_INPUT * np.diff(view.limits)[:, 0]
    input_cost = push**2 @ system.R.diagonal() * system.step_duration
    state_costs = system.state_costs(starts) + system.terminal_costs(starts) / system.steps
    return float(state_costs.mean() + input_cost)
