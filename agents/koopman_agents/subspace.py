"""The invariant subspace, for agents that can also do without one."""

from collections.abc import Callable

from koopman_agents.arrays import Array
from koopman_gym import DesignError, System, design


def invariant_lifting(system: System) -> Callable[[Array], Array] | None:
    """The function from states to the subspace's observables; None if no subspace closes."""
    try:
        return design.lifted_model(system).koopman.lift
    except DesignError:
        return None


def lifts_exactly(system: System) -> bool:
    """Whether a subspace closes, the input enters it linearly and the cost is quadratic on it."""
    try:
        return design.lifted_model(system).is_exact
    except DesignError:
        return False
