"""Which methods koopman-hjb tries, in which order, and whose law it keeps."""

import contextlib
from typing import NamedTuple

from koopman_agents.arrays import Array
from koopman_agents.hjb.grids.fine_grid import FineGrid
from koopman_agents.hjb.grids.splines import CubicSplines
from koopman_agents.hjb.linear import LiftedRiccati, LocalRiccati
from koopman_agents.hjb.method import SAME_COST, DesignMethod
from koopman_agents.hjb.network.expert import is_slow_to_plan
from koopman_agents.hjb.network.training import NeuralNetwork, check_size
from koopman_agents.hjb.trials import CheckedLaw
from koopman_gym import DesignError, System, design

NEAR_OPTIMAL = 0.05  # A larger gap means that the law has missed a feature of the value function.

_SMOOTH_GAP = 0.01  # Cubic splines on two states come closer than this to a smooth value function.
_WORTH_TRAINING = 1e-3  # A smaller gap is not worth a minute's work.
_GRID_FIRST_UP_TO = 3  # States. On more, a grid is slower than a network, and coarse.
_FEW_TRIALS, _TRIALS, _MANY_TRIALS = 6, 40, 200


class ChosenLaw(NamedTuple):
    checked: CheckedLaw
    is_optimal: bool


def choose_law(system: System) -> ChosenLaw:
    """Each method is tried only if those before it leave enough of a gap."""
    starts = _trial_starts(system)
    kooc = _law_from(LiftedRiccati(system, starts))
    if kooc and not (kooc.saturates or kooc.diverged):
        return ChosenLaw(kooc, is_optimal=True)
    if not (kooc or CubicSplines.applies_to(system)):
        check_size(system)

    lqr = None if kooc else _law_from(LocalRiccati(system, starts))
    laws = _Shortlist(kooc, lqr)
    splines, network = CubicSplines(system, starts), NeuralNetwork(system, starts)
    if system.is_noisy:  # No gap is known that could call for a second method.
        if not laws.add(splines) and not kooc:
            laws.add(network)
    elif system.n > _GRID_FIRST_UP_TO and network.applies_to(system):
        laws.add(network, if_gap_over=_WORTH_TRAINING)
        laws.add(splines, if_gap_over=NEAR_OPTIMAL)
    else:
        laws.add(splines)
        has_jumps = laws.add(FineGrid(splines), if_gap_over=_SMOOTH_GAP)
        # At a jump in the value function, a network seldom beats the fine grid.
        laws.add(network, if_gap_over=_SMOOTH_GAP if has_jumps else _WORTH_TRAINING)

    if laws.best is None:
        raise DesignError(
            "No good law was found: neither the optimiser nor LQR gave an episode to learn from. "
            "The input may be too weak for these starts; if not, try nmpc."
        )
    return ChosenLaw(laws.best, is_optimal=False)


class _Shortlist:
    """The laws so far. Another must clearly beat KOOC's, and LQR's must clearly beat another."""

    def __init__(self, kooc: CheckedLaw | None, lqr: CheckedLaw | None) -> None:
        self._weighted_costs: dict[CheckedLaw, float] = {}
        if kooc:
            self._weighted_costs[kooc] = kooc.cost / SAME_COST
        if lqr:
            self._weighted_costs[lqr] = lqr.cost * SAME_COST

    @property
    def best(self) -> CheckedLaw | None:
        return min(self._weighted_costs, key=self._weighted_costs.__getitem__, default=None)

    def add(self, method: DesignMethod, if_gap_over: float | None = None) -> bool:
        """Whether the method was tried, and gave a law."""
        if if_gap_over is not None and not self._has_gap_over(if_gap_over):
            return False
        if law := _law_from(method):
            self._weighted_costs[law] = law.cost
        return law is not None

    def _has_gap_over(self, gap: float) -> bool:
        return self.best is None or (self.best.gap or 0.0) > gap


def _law_from(method: DesignMethod) -> CheckedLaw | None:
    with contextlib.suppress(DesignError):
        if method.applies_to(method.system):
            return method.design()
    return None


def _trial_starts(system: System) -> Array:
    if FineGrid.applies_to(system) and NeuralNetwork.applies_to(system):
        count = _MANY_TRIALS  # They are cheap, and must tell apart laws that fail only rarely.
    elif is_slow_to_plan(system):
        count = _FEW_TRIALS  # Each one's optimum takes seconds.
    else:
        count = _TRIALS
    return system.sample_starts(design.random_stream("koopman-hjb check"), count)
