"""The invariant subspace, for agents that can also do without one."""

from koopman_gym import DesignError, System, design


def lifts_exactly(system: System) -> bool:
    """Whether a subspace closes, the input enters it linearly and the cost is quadratic on it."""
    try:
        return design.lifted_model(system).is_exact
    except DesignError:
        return False
