"""An identified model as a System, with the task's cost, and the starts and spaces as observed."""

import math
import warnings
from typing import Any

import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.experiments import Experiments
from koopman_gym import System

_TRUSTED = 2.0  # Times as far from the target as the data went
_RESETS = 300  # They cost no steps.


def identified_plant(learner: Any, task: System, experiments: Experiments) -> System:
    """Its bounds are those of the observations, drawn in to where the model can be trusted."""
    env, model = experiments.plant, learner.model
    space = np.column_stack([env.observation_space.low, env.observation_space.high])
    bounds = trusted_box(task, experiments).clip(space[:, :1], space[:, 1:])
    bounds[np.isin(task.states, model.periodic_states)] = -np.inf, np.inf
    starts = _start_box(task, env).clip(bounds[:, :1], bounds[:, 1:])
    limits = np.column_stack([env.action_space.low, env.action_space.high])
    limits = np.where(np.isfinite(limits), limits, task.limits)  # As under ClipAction
    sensors = None
    if task.sensors.declared and model.observer is not None:
        sensors = dict(zip(task.states, model.observer.noise.tolist(), strict=True))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Its note says as much.
        plant: System = learner.to_system(
            f"Identified{task.name}",
            start=starts.tolist(),
            bounds=dict(zip(task.states, bounds.tolist(), strict=True)),
            limits=dict(zip(task.inputs, limits.tolist(), strict=True)),
            noise=(learner.kicks / math.sqrt(task.dt)).tolist(),
            sensors=sensors,
            target=task.target.tolist(),
            terms={name: {"error": t.error, "weight": t.weight} for name, t in task.terms.items()},
            **{key: getattr(task, key) for key in ("Q", "R", "Qf", "steps")},
        )
    return plant


def trusted_box(task: System, experiments: Experiments) -> Array:
    """(n, 2). Polynomials soon grow wild beyond their data. An angle's harmonics do not."""
    farthest = np.abs(np.vstack(experiments.states) - task.target).max(axis=0)
    reach = np.where(task.angle, np.inf, _TRUSTED * farthest)
    return np.asarray(task.target[:, None] + np.outer(reach, [-1, 1]))


def _start_box(task: System, env: Any) -> Array:
    starts = np.array([env.reset()[0] for _ in range(_RESETS)], dtype=float)
    starts = task.wrapped(starts, starts[0])
    return np.column_stack([starts.min(axis=0), starts.max(axis=0)])
