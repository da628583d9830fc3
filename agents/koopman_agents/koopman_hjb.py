"""A near-optimal feedback law, by one of four methods.

Where the state's subspace closes and the input enters it linearly, the law is KOOC's. Elsewhere it
is a table from dynamic programming, on cubic splines or on a fine grid; or on larger plants a
neural network. `hjb.choice` has the rule.
"""

import math
import warnings
from typing import Any

from koopman_agents.hjb.audit import Gaps, audited_gaps
from koopman_agents.hjb.choice import NEAR_OPTIMAL, choose_law
from koopman_agents.hjb.near_target import with_lqr_near_target
from koopman_agents.trials import CheckedLaw
from koopman_gym import DesignError
from koopman_gym.design import FeedbackAgent
from koopman_gym.design import _caveats as caveats


class KoopmanHJB(FeedbackAgent):
    """It checks itself in simulation, from up to 2,000 starts of its own.

    Attributes:
        estimated_gap, worst_gap: The gap to the optimum over those episodes that did not diverge,
            and the largest that was found in one. NaN if no optimum was found, and under noise,
            where this agent may itself be the reference.
        warning: What the check found wrong, or None.
    """

    acts_on = "state"

    def __init__(self, env: object) -> None:
        super().__init__(env)
        if self.system.m == 0:
            raise DesignError("The system has no input, so there is no law to design.")
        best, is_optimal = choose_law(self.system)
        if best.diverged > len(best.starts) / 2:
            raise DesignError(_failure(best))
        best, near_target = (best, None) if is_optimal else with_lqr_near_target(best)
        self.law, self._description = best.law, best.description
        gaps = Gaps(math.nan, math.nan) if self.system.is_noisy else audited_gaps(best)
        self.estimated_gap, self.worst_gap = gaps.mean, gaps.worst
        diverged = best.many.diverged
        self._trials = {"trial_episodes": len(diverged), "diverged_trials": int(diverged.sum())}
        # An optimal episode need not settle.
        failure = _failure(best) if diverged.any() or not is_optimal else None
        shortfall = None if self.system.is_noisy else _shortfall(gaps, len(diverged))
        self.warning = " ".join(filter(None, [failure, shortfall, near_target])) or None
        if best.ignores_end:
            reason = "its law is the same at every step"
            self.caveats = caveats.ignored_terminal_cost(self.system, reason)
        if self.warning:
            warnings.warn(self.warning, RuntimeWarning, stacklevel=2)

    def details(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"law": self._description}
        if math.isfinite(self.estimated_gap):
            facts |= {"estimated_gap": self.estimated_gap, "worst_gap": self.worst_gap}
        facts |= self._trials
        if self.warning:
            facts["warning"] = self.warning
        return facts

    def __str__(self) -> str:
        return self._description


def _failure(law: CheckedLaw) -> str | None:
    if not law.failures:
        return None
    if not (law.diverged or law.unsettled):
        return f"The law fails from a few starts: {law.failures}. Its gaps leave those out."
    return (
        f"No good law was found: {law.failures}. The input may be too weak or the horizon too "
        "short for these starts; if not, try nmpc."
    )


def _shortfall(gaps: Gaps, trials: int) -> str | None:
    if math.isnan(gaps.mean):
        return "The law could not be checked: no optimum was found from any of its trial starts."
    if gaps.mean <= NEAR_OPTIMAL:
        return None
    return (
        f"The law is not near-optimal: {trials:,} trial episodes cost {_percent(gaps.mean)} more "
        f"than the optimum, and the worst {_percent(gaps.worst)}. Try nmpc."
    )


def _percent(share: float) -> str:
    percent = 100 * share
    if percent >= 1e5:
        return "over 100000 %"
    return f"{percent:.0f} %" if percent >= 999.5 else f"{percent:.3g} %"
