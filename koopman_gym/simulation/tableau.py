"""How a flow is stepped in the compiled kernel.

1. Use the formula if there is one (see `closed_form`). If not, take one step by Taylor series (see
   `taylor`), and keep it if it passes its two tests.
2. Otherwise take 1, 2, 4, ... Dormand-Prince 5(4) substeps, until each substep's error estimate and
   the difference from the result before are all under TOLERANCE. The difference covers the growth
   of errors within the step; the estimates keep two wrong results from agreeing by chance.
3. Otherwise the step is stiff or blows up, and `adaptive` takes it.

Tolerances are relative to a floor + |value - target|, for each state and for the cost.
"""

import numpy as np

from koopman_gym.simulation.schemes import DORMAND_PRINCE
from koopman_gym.systems.system import System
from koopman_gym.values import Array

TOLERANCE = 3e-7
STAGES = DORMAND_PRINCE.stages
ERROR = DORMAND_PRINCE.error

_FLOOR = 0.25  # Of each scale


def error_floors(system: System) -> Array:
    """An entry for each state, then one for the cost."""
    return np.append(_FLOOR * system.scales.states, _FLOOR * system.scales.cost)
