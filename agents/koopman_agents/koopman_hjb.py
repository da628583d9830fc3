"""A near-optimal feedback law from a value function that is linear in a dictionary of observables.

Where the state's subspace closes and the input enters it linearly, the dictionary is that
subspace's products and the law is KOOC's. Elsewhere it is a grid of splines; see `hjb.bellman`.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopman_agents import caveats
from koopman_agents.arrays import Array
from koopman_agents.hjb.design import NODES, check_size, spline_law, try_out
from koopman_agents.kooc import KOOC
from koopman_agents.lqr import LQR
from koopman_agents.subspace import lifts_exactly
from koopman_gym import DesignError, System, design
from koopman_gym.design import FeedbackAgent, FeedbackLaw

_CHECKS = 40  # Episodes that a law is tried on
_UNSETTLED = 0.05  # An episode's last state cost, as a share of its largest
_AS_GOOD = 1.002  # A smaller ratio of costs is no reason to change laws.
_NEAR_OPTIMAL = 0.05  # A larger gap means that the grid has missed a feature of the value function.


@dataclass(frozen=True, eq=False)
class _Checked:
    law: FeedbackLaw
    description: str
    costs: Array
    diverged: int
    unsettled: int
    saturates: bool
    ignores_the_end: bool = False

    @property
    def cost(self) -> float:
        return float(self.costs.mean())


class KoopmanHJB(FeedbackAgent):
    """It checks itself in simulation, from starts of its own.

    Attributes:
        estimated_gap: Its gap to the optimum from those starts; NaN if no optimum was found, and
            under noise, where this agent may itself be the reference.
        warning: What the check found wrong, or None.
    """

    def __init__(self, env: object) -> None:
        super().__init__(env)
        system = self.system
        if system.m == 0:
            raise DesignError("The system has no input, so there is no law to design.")
        starts = system.sample_starts(design.random_stream("koopman-hjb check"), _CHECKS)
        kooc = _linear(KOOC, system, starts) if lifts_exactly(system) else None
        if kooc is not None and not (kooc.saturates or kooc.diverged):
            best, failure = kooc, None  # It is optimal, whether or not the state settles.
        elif kooc is not None and system.n not in NODES:
            best, failure = kooc, _failure(kooc)  # There are too many states for splines.
        else:
            best = _best_law(system, starts, kooc)
            failure = _failure(best)
        if system.is_noisy:
            self.estimated_gap, self.warning = math.nan, failure
        else:
            self.estimated_gap = design.gap(system, starts, best.costs)
            self.warning = failure or _shortfall(self.estimated_gap)
        self.law, self._description = best.law, best.description
        if best.ignores_the_end:
            self.caveats = caveats.ignored_terminal_cost(
                system, "its law is the same at every step"
            )
        if self.warning:
            warnings.warn(self.warning, RuntimeWarning, stacklevel=2)

    def details(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"law": self._description}
        if math.isfinite(self.estimated_gap):
            facts["estimated_gap"] = self.estimated_gap
        if self.warning:
            facts["warning"] = self.warning
        return facts

    def __str__(self) -> str:
        return self._description


def _linear(kind: type[KOOC | LQR], system: System, starts: Array) -> _Checked | None:
    try:
        agent = kind(system)
    except DesignError:
        return None
    return _check(system, agent.law, f"{kind.__name__}'s, {agent.details()['law']}", starts)


def _best_law(system: System, starts: Array, kooc: _Checked | None) -> _Checked:
    """The splines must clearly beat KOOC, and LQR must clearly beat the splines."""
    check_size(system)
    found = spline_law(system, starts)
    description = f"tabulated from a value function of {found.splines:,} splines"
    splines = replace(
        _check(system, found.law, description, starts), ignores_the_end=not found.has_endgame
    )
    if kooc is not None:
        return splines if splines.cost * _AS_GOOD < kooc.cost else kooc
    lqr = _linear(LQR, system, starts)
    return lqr if lqr and lqr.cost * _AS_GOOD < splines.cost else splines


def _check(system: System, law: FeedbackLaw, description: str, starts: Array) -> _Checked:
    episodes = try_out(system, law, starts)
    low, high = system.limits.T
    sizes = [system.state_costs(episode.states) for episode in episodes if not episode.diverged]
    typical = np.mean([size.max() for size in sizes] or 0)
    unsettled = sum(size[-1] > _UNSETTLED * max(size.max(), typical) for size in sizes)
    return _Checked(
        law,
        description,
        costs=np.array([episode.cost for episode in episodes]),
        diverged=len(episodes) - len(sizes),
        unsettled=unsettled if system.rests and not system.is_noisy else 0,
        saturates=any(((e.inputs <= low) | (e.inputs >= high)).any() for e in episodes),
    )


def _shortfall(estimated_gap: float) -> str | None:
    if estimated_gap <= _NEAR_OPTIMAL:
        return None
    if math.isnan(estimated_gap):
        return "The law could not be checked: no optimum was found from any of its trial starts."
    percent = 100 * estimated_gap
    shown = f"{percent:.0f}" if 1000 <= percent < 1e5 else f"{percent:.3g}"
    return (
        f"The law is not near-optimal: {_CHECKS} trial episodes cost {shown} % more "
        "than the optimum. Try nmpc."
    )


def _failure(check: _Checked) -> str | None:
    if not (check.diverged or check.unsettled):
        return None
    verdict = (
        f"No good law was found: of {_CHECKS} trial episodes, {check.diverged} diverged and "
        f"{check.unsettled} ended far from the target. The input may be too weak or the horizon "
        "too short for these starts; if not, try nmpc."
    )
    if check.diverged > _CHECKS / 2:
        raise DesignError(verdict)
    return verdict
