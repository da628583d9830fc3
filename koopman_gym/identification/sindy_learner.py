"""SINDy for an agent that fits again after each experiment, and tests on the next one.

`identify` would spend most of its time on rivals and folds, which such an agent has no use for.
"""

import math
from dataclasses import replace
from itertools import compress
from typing import Any

from koopman_gym.identification.as_system import system_from_model
from koopman_gym.identification.edmd.fit import fit_dmd
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.model import HeldOut
from koopman_gym.identification.rig import Rig
from koopman_gym.identification.sindy.growth import first_library, fit_grown
from koopman_gym.identification.sindy.method import model_of
from koopman_gym.identification.validation import Validator
from koopman_gym.logs.arrays import episodes_from
from koopman_gym.systems.system import System
from koopman_gym.values import Array


class SindyLearner:
    """The `model` of these episodes. Of the task it uses the names, the angles and the period.

    Attributes: `kicks` (n,) are the deviations of the plant's own noise in a step.
    """

    def __init__(self, task: System, states: list[Array], inputs: list[Array]) -> None:
        self._task = task
        self._data = data = self._measurements(states, inputs)
        fit = fit_grown(data, first_library(data), data.spread)
        self.model, self.kicks = model_of(fit, data, data.spread), fit.kicks(data.spread)

    def test(self, states: list[Array], inputs: list[Array]) -> None:
        """Give the model its held-out error, from episodes that go on after those that it saw."""
        data = self._measurements(states, inputs)
        fresh, validator = data.select(data.steps[len(self._data.steps) :]), Validator.of(data)
        errors = (validator.error(model, fresh) for model in (self.model, fit_dmd(self._data)))
        steps = min(validator.horizon, int(fresh.episode_lengths.max()))
        self.model = replace(self.model, held_out=HeldOut(next(errors), next(errors), steps))

    def to_system(self, name: str, **settings: Any) -> System:
        """The task's target is known to be an equilibrium, however far the model is from that."""
        rig = Rig.read(self.model, math.nan, False, None)
        return system_from_model(self.model, name, settings, rig, math.inf)

    def _measurements(self, states: list[Array], inputs: list[Array]) -> Measurements:
        task = self._task
        episodes = episodes_from(states, inputs, task.dt, task.states, task.inputs)
        angles = list(compress(task.states, task.angle)) or None  # Others may wrap all the same.
        return Measurements.of(episodes, task.discrete, angles)
