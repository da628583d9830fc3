"""References: the states that no input reaches, such as a set point, a sine or a clock."""

from typing import TYPE_CHECKING

import numpy as np

from koopman_gym.values import Mask

if TYPE_CHECKING:
    from koopman_gym.systems.system import System


def find_references(system: "System") -> Mask:
    """(n,). A state is reached if its equation has an input in it, or a state that is reached."""
    uses = [expression.free_symbols for expression in system.expressions]
    is_reference = np.ones(system.n, dtype=bool)
    newly_reached = set(system.input_symbols)
    while newly_reached:
        touched = is_reference & [not symbols.isdisjoint(newly_reached) for symbols in uses]
        is_reference &= ~touched
        newly_reached = {system.state_symbols[i] for i in np.flatnonzero(touched)}
    return is_reference
