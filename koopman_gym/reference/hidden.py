"""Which optimum a plant with sensors or drawn parameters has: the exact one, or an informed one."""

import warnings
from collections.abc import Mapping

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.optimum.exact.sensed import SensedOptimum, broken_condition
from koopman_gym.reference.choice import TRIALS, is_rarely_limited, trial_starts
from koopman_gym.reference.controller import SENSED, Controller
from koopman_gym.simulation.kicks import unscored_keys
from koopman_gym.systems.drawn import given_parameters
from koopman_gym.systems.system import System
from koopman_gym.values import Array


def hides_something(system: System) -> bool:
    return bool(system.vary) or not system.sensors.exactly_read.all()


def why_informed(system: System) -> str | None:
    """Why the best policy with the readings is not known. None if it is, or nothing is hidden."""
    return system.derived(_why_informed) if hides_something(system) else None


def sensed_controller(system: System) -> Controller:
    return Controller(system, SENSED, system.derived(SensedOptimum).law)


def _why_informed(system: System) -> str | None:
    if (reason := broken_condition(system)) is not None:
        return reason
    keys = unscored_keys("reference kicks", TRIALS)
    if is_rarely_limited(sensed_controller(system).outcomes(trial_starts(system), keys)):
        return None
    return "the exact law often meets a limit or a bound"


def chosen_parameters(system: System, parameters: Mapping[str, float] | None) -> Array:
    """(q,), as the oracle is told them. Those left out are nominal."""
    if parameters and not system.vary:
        raise InputError(f"{system.name} draws no parameters. Leave `parameters` out.")
    if parameters is None and system.vary:
        warnings.warn(
            f"Each episode of {system.name} draws {', '.join(system.vary)}, and this answer is for "
            "the nominal values. Pass parameters=info['parameters'], or {} for the nominal plant.",
            RuntimeWarning,
            stacklevel=3,
        )
    (given,) = given_parameters(system, parameters or {}, 1, "parameters")
    return np.where(np.isnan(given), system.variation.nominal, given)
