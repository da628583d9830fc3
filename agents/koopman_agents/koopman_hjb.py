"""A near-optimal feedback law from a dictionary of observables.

Where the state's subspace closes and the input enters it linearly, the value function is linear in
that subspace's products, and the law is KOOC's. Elsewhere it is linear in a grid of splines
(`hjb.bellman`, `hjb.cliffs`). Where no grid is fine enough, the law itself is linear in
observables that are learned (`hjb.fitting`).
"""

import contextlib
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopman_agents import caveats
from koopman_agents.arrays import Array
from koopman_agents.hjb.cliffs import suits_a_fine_grid
from koopman_agents.hjb.design import SplineLaw, fine_law, fits_a_grid, spline_law, try_out
from koopman_agents.hjb.fitting import COSTLY_TO_PLAN, can_fit, check_size, fitted_law
from koopman_agents.kooc import KOOC
from koopman_agents.lqr import LQR
from koopman_agents.subspace import lifts_exactly
from koopman_gym import DesignError, System, design
from koopman_gym.design import FeedbackAgent, FeedbackLaw

_CHECKS = 40  # Episodes that a law is tried on
_CHEAP_CHECKS = 200  # On two states, where they decide between a law that rarely fails and others
_COSTLY_CHECKS = 6  # Where each one's optimum takes seconds
_UNSETTLED = 0.05  # An episode's last state cost, as a share of its largest
_AS_GOOD = 1.002  # A smaller ratio of costs is no reason to change laws.
_NEAR_OPTIMAL = 0.05  # A larger gap means that the law has missed a feature of the value function.
_WORTH_A_FIT = 1e-3  # A smaller gap is not worth a minute's work.
_CLIFFS = 0.01  # Cubic splines on two states come closer than this to a smooth value function.
_GRID_FIRST_UP_TO = 3  # States. On more, a grid is slower than a fit, and coarse.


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
        count = _number_of_checks(system)
        starts = system.sample_starts(design.random_stream("koopman-hjb check"), count)
        kooc = _linear(KOOC, system, starts) if lifts_exactly(system) else None
        if kooc is not None and not (kooc.saturates or kooc.diverged):
            best, failure = kooc, None  # It is optimal, whether or not the state settles.
        else:
            best = _best_law(system, starts, kooc)
            failure = _failure(best)
        if system.is_noisy:
            self.estimated_gap, self.warning = math.nan, failure
        else:
            self.estimated_gap = design.gap(system, starts, best.costs)
            self.warning = failure or _shortfall(self.estimated_gap, count)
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


def _number_of_checks(system: System) -> int:
    if suits_a_fine_grid(system) and can_fit(system):
        return _CHEAP_CHECKS
    return _CHECKS if system.n + system.m < COSTLY_TO_PLAN else _COSTLY_CHECKS


def _linear(kind: type[KOOC | LQR], system: System, starts: Array) -> _Checked | None:
    try:
        agent = kind(system)
    except DesignError:
        return None
    return _check(system, agent.law, f"{kind.__name__}'s, {agent.details()['law']}", starts)


def _best_law(system: System, starts: Array, kooc: _Checked | None) -> _Checked:
    """Each design is tried only if those before it leave enough of a gap."""
    has_grid = fits_a_grid(system)
    if kooc is None and not has_grid:
        check_size(system)
    linear, designed = kooc or _linear(LQR, system, starts), list[_Checked]()

    def cheapest() -> _Checked | None:
        """A design must clearly beat KOOC, and LQR must clearly beat a design."""
        best = min(designed, key=lambda law: law.cost, default=linear)
        if best is None or linear is None:
            return best
        handicap = 1 / _AS_GOOD if kooc else _AS_GOOD
        return linear if linear.cost * handicap <= best.cost else best

    def falls_short_by(gap: float) -> bool:
        best = cheapest()
        if best is None or system.is_noisy:  # Under noise there is no optimum to hold it against.
            return not designed and kooc is None
        return design.gap(system, starts, best.costs) > gap

    is_grid_first = has_grid and (
        system.n <= _GRID_FIRST_UP_TO or system.is_noisy or not can_fit(system)
    )
    worth_a_fit = _WORTH_A_FIT
    if is_grid_first:
        cubic = spline_law(system, starts)
        designed.append(_splines(system, cubic, starts))
        if suits_a_fine_grid(system) and falls_short_by(_CLIFFS):
            with contextlib.suppress(DesignError):  # It needs LQR at the target.
                designed.append(_fine_splines(system, cubic, starts))
                worth_a_fit = _CLIFFS  # A fit seldom does better at a cliff.
    if can_fit(system) and falls_short_by(worth_a_fit):
        with contextlib.suppress(DesignError):
            designed.append(_fitted(system, starts))
    if has_grid and not is_grid_first and falls_short_by(_NEAR_OPTIMAL):
        designed.append(_splines(system, spline_law(system, starts), starts))
    if (best := cheapest()) is None:
        raise DesignError(
            "No good law was found: neither the optimiser nor LQR gave an episode to learn from. "
            "The input may be too weak for these starts; if not, try nmpc."
        )
    return best


def _splines(system: System, found: SplineLaw, starts: Array) -> _Checked:
    description = f"tabulated from a value function of {found.splines:,} splines"
    checked = _check(system, found.law, description, starts)
    return replace(checked, ignores_the_end=not found.has_endgame)


def _fine_splines(system: System, cubic: SplineLaw, starts: Array) -> _Checked:
    law, splines = fine_law(system, cubic)
    description = f"tabulated from a value function of {splines:,} linear splines"
    return replace(_check(system, law, description, starts), ignores_the_end=True)


def _fitted(system: System, starts: Array) -> _Checked:
    found = fitted_law(system)
    description = f"linear in {found.observables} learned observables"
    description += ", and LQR's near the target" * system.rests
    return replace(_check(system, found.law, description, starts), ignores_the_end=True)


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


def _shortfall(estimated_gap: float, count: int) -> str | None:
    if estimated_gap <= _NEAR_OPTIMAL:
        return None
    if math.isnan(estimated_gap):
        return "The law could not be checked: no optimum was found from any of its trial starts."
    percent = 100 * estimated_gap
    shown = f"{percent:.0f}" if 1000 <= percent < 1e5 else f"{percent:.3g}"
    return (
        f"The law is not near-optimal: {count} trial episodes cost {shown} % more "
        "than the optimum. Try nmpc."
    )


def _failure(check: _Checked) -> str | None:
    if not (check.diverged or check.unsettled):
        return None
    verdict = (
        f"No good law was found: of {len(check.costs)} trial episodes, {check.diverged} diverged "
        f"and {check.unsettled} ended far from the target. The input may be too weak or the "
        "horizon too short for these starts; if not, try nmpc."
    )
    if check.diverged > len(check.costs) / 2:
        raise DesignError(verdict)
    return verdict
