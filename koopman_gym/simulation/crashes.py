"""Why an episode ended early, as a number and in words.

Side 2 i is the lower bound of state i, and side 2 i + 1 its upper bound.
"""

import numpy as np
from numpy.typing import NDArray

from koopman_gym.systems.system import System
from koopman_gym.values import Array

NO_CRASH = -1

# Machine code hands this ending, and those below, to Python: a NaN may come of its round-off.
UNDEFINED = -2  # The solution blew up or left the equations' domain, inside the bounds.

# A step with one of these endings is not finished.
UNRESOLVED = -3  # It needs adaptive substeps.
NOT_FINITE = -4  # Its action is not a number.


def crossed_sides(system: System, last_states: Array) -> NDArray[np.int64]:
    """For each last observation (count, n) of a crash, the side that it lies on, or UNDEFINED."""
    on_side = (last_states[:, :, None] == system.bounds).reshape(len(last_states), 2 * system.n)
    return np.where(on_side.any(axis=1), on_side.argmax(axis=1), UNDEFINED)


def side_name(system: System, side: int) -> str:
    """`the lower bound -0.25 on x1`."""
    i, upper = divmod(side, 2)
    which = "upper" if upper else "lower"
    name = f"the {which} bound {system.bounds[i, upper]:g} on {system.states[i]}"
    if system.bounds_stated[i, upper]:
        return name
    return f"{name} (a default that marks a runaway; give `bounds` to move it)"


def crash_cause(system: System, side: int) -> str:
    """Completes "The episode ended ..."."""
    if side != UNDEFINED:
        return f"at {side_name(system, side)}"
    from koopman_gym.simulation.root_edges import RootEdges  # CasADi is slow to import.

    cause = "where the equations blow up or are undefined"
    if conditions := system.derived(RootEdges).conditions():
        return f"{cause} (their roots need {', '.join(conditions)})"
    return cause
