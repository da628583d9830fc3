"""Which methods koopman-hjb tries, in which order, and whose law it keeps."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from koopman_agents.arrays import Array
from koopman_agents.hjb.grids.fine_grid import fine_grid_law, fits_fine_grid
from koopman_agents.hjb.grids.splines import fits_splines, spline_law
from koopman_agents.hjb.network.expert import is_slow_to_plan
from koopman_agents.hjb.network.training import check_size, fits_network, network_law
from koopman_agents.kooc import KOOC
from koopman_agents.lqr import LQR
from koopman_agents.subspace import lifts_exactly
from koopman_agents.trials import SAME_COST, CheckedLaw
from koopman_gym import DesignError, System, design

Law = TypeVar("Law", bound=CheckedLaw)
Method = Callable[[System, Array], Law]  # From the trials' starts; DesignError if it finds no law

NEAR_OPTIMAL = 0.05  # A larger gap means that the law has missed a feature of the value function.

_SMOOTH_GAP = 0.01  # Cubic splines on two states come closer than this to a smooth value function.
_WORTH_TRAINING = 1e-3  # A smaller gap is not worth a minute's work.
_GRID_FIRST_UP_TO = 3  # States. On more, a grid is slower than a network, and coarse.
_FEW_TRIALS, _TRIALS, _MANY_TRIALS = 6, 40, 200


def choose_law(system: System) -> tuple[CheckedLaw, bool]:
    """With whether it is optimal. A method is tried only if those before it leave a gap."""
    starts, weighted_costs = _trial_starts(system), dict[CheckedLaw, float]()

    def attempt(method: Method[Law], weight: float = 1.0) -> Law | None:
        try:
            law = method(system, starts)
        except DesignError:
            return None
        weighted_costs[law] = weight * law.cost
        return law

    def best() -> CheckedLaw | None:
        return min(weighted_costs, key=weighted_costs.__getitem__, default=None)

    def has_gap_over(gap: float) -> bool:
        return (law := best()) is None or (law.gap or 0.0) > gap

    # Another law must clearly beat KOOC's, and LQR's must clearly beat another.
    kooc = attempt(kooc_law, 1 / SAME_COST) if lifts_exactly(system) else None
    if kooc and not (kooc.saturates or kooc.diverged):
        return kooc, True
    if not kooc:
        if not fits_splines(system):
            check_size(system)
        attempt(lqr_law, SAME_COST)

    if system.is_noisy:  # No gap is known that could call for a second method.
        if fits_splines(system):
            attempt(spline_law)
        elif not kooc:
            attempt(network_law)
    elif system.n > _GRID_FIRST_UP_TO and fits_network(system):
        if has_gap_over(_WORTH_TRAINING):
            attempt(network_law)
        if fits_splines(system) and has_gap_over(NEAR_OPTIMAL):
            attempt(spline_law)
    else:
        cubic = attempt(spline_law) if fits_splines(system) else None
        has_jumps = fits_fine_grid(system) and has_gap_over(_SMOOTH_GAP)
        if cubic and has_jumps:
            attempt(partial(fine_grid_law, cubic=cubic))
        # At a jump in the value function, a network seldom beats the fine grid.
        if fits_network(system) and has_gap_over(_SMOOTH_GAP if has_jumps else _WORTH_TRAINING):
            attempt(network_law)

    if (chosen := best()) is None:
        raise DesignError(
            "No good law was found: neither the optimiser nor LQR gave an episode to learn from. "
            "The input may be too weak for these starts; if not, try nmpc."
        )
    return chosen, False


def _linear_law(kind: type[KOOC | LQR], system: System, starts: Array) -> CheckedLaw:
    agent = kind(system)
    description = f"{kind.__name__}'s, {agent.details()['law']}"
    return CheckedLaw(system, starts, agent.law, description, ignores_end=False)


kooc_law, lqr_law = partial(_linear_law, KOOC), partial(_linear_law, LQR)


def _trial_starts(system: System) -> Array:
    if fits_fine_grid(system) and fits_network(system):
        count = _MANY_TRIALS  # They are cheap, and must tell apart laws that fail only rarely.
    elif is_slow_to_plan(system):
        count = _FEW_TRIALS  # Each one's optimum takes seconds.
    else:
        count = _TRIALS
    return system.sample_starts(design.random_stream("koopman-hjb check"), count)
