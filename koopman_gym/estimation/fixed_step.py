"""A step of the plant as one Program, which has no loops: a formula, or fixed substeps."""

from collections.abc import Sequence

import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.compiler.program import Program
from koopman_gym.compiler.traced import Number
from koopman_gym.errors import DesignError
from koopman_gym.expressions.codegen import as_function
from koopman_gym.simulation.closed_form import closed_form_step
from koopman_gym.simulation.schemes import DORMAND_PRINCE
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems import angles
from koopman_gym.systems.system import System

Numbers = Sequence[Number]

_MOST_SUBSTEPS = 128


def substep_count(system: System) -> int:
    return 1 if system.derived(closed_form_step) else system.derived(SymbolicModel).substeps()


def fixed_step(system: System) -> Program:
    """From `x` and `u` to the `next` state and its `error`."""
    formula, substeps = system.derived(closed_form_step), substep_count(system)
    if substeps > _MOST_SUBSTEPS:
        raise DesignError(
            f"{system.name} is too stiff for a filter with fixed substeps: a step would need "
            f"{substeps}. Use a smaller dt, or take the fastest motion out of the equations."
        )
    rates = as_function(system.expressions, system.plant.equations.symbols, traced.FUNCTIONS)

    def step(x: Numbers, u: Numbers) -> dict[str, Numbers]:
        y, errors = np.array(list(x), dtype=object), np.full(system.n, 0.0, dtype=object)
        if formula is not None:
            y[:] = formula([*x, *u])[:-1]
            for i in np.flatnonzero(system.angle).tolist():  # A map may wrap it.
                y[i] = angles.near(y[i], x[i], traced.floor)
        else:
            for _ in range(substeps):
                y, error = DORMAND_PRINCE.step(
                    lambda at: np.array(rates([*at, *u]), dtype=object), y, system.dt / substeps
                )
                errors += abs(error)
        return {"next": list(y), "error": list(errors)}

    return traced.trace(step, x=system.n, u=system.m)


def filter_operations(system: System, uncertain: int) -> int:
    """About how long a filter's Program is. That of a dense covariance is cubic in its size."""
    return (2 * uncertain + 1) * len(system.derived(fixed_step).operations) + 8 * uncertain**3
