"""A near-optimal feedback law, by one of four methods.

Where the state's subspace closes and the input enters it linearly, the law is KOOC's. Elsewhere it
is a table from dynamic programming, on cubic splines or on a fine grid; or on larger plants a
neural network. `hjb.choice` has the rule.
"""

import math
import warnings
from typing import Any

from koopman_agents import caveats
from koopman_agents.hjb.choice import NEAR_OPTIMAL, choose_law
from koopman_agents.hjb.trials import CheckedLaw
from koopman_gym import DesignError
from koopman_gym.design import FeedbackAgent


class KoopmanHJB(FeedbackAgent):
    """It checks itself in simulation, from starts of its own.

    Attributes:
        estimated_gap: Its gap to the optimum from those starts; NaN if no optimum was found, and
            under noise, where this agent may itself be the reference.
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
        self.law, self._description = best.law, best.description
        self.estimated_gap = math.nan if best.gap is None else best.gap
        failure = None if is_optimal else _failure(best)  # An optimal episode need not settle.
        self.warning = failure or _shortfall(best)
        if best.ignores_end:
            reason = "its law is the same at every step"
            self.caveats = caveats.ignored_terminal_cost(self.system, reason)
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


def _failure(law: CheckedLaw) -> str | None:
    if not (law.diverged or law.unsettled):
        return None
    return (
        f"No good law was found: of {len(law.starts)} trial episodes, {law.diverged} diverged "
        f"and {law.unsettled} ended far from the target. The input may be too weak or the "
        "horizon too short for these starts; if not, try nmpc."
    )


def _shortfall(law: CheckedLaw) -> str | None:
    if law.gap is None or law.gap <= NEAR_OPTIMAL:
        return None
    if math.isnan(law.gap):
        return "The law could not be checked: no optimum was found from any of its trial starts."
    percent = 100 * law.gap
    shown = f"{percent:.0f}" if 1000 <= percent < 1e5 else f"{percent:.3g}"
    return (
        f"The law is not near-optimal: {len(law.starts)} trial episodes cost {shown} % more "
        "than the optimum. Try nmpc."
    )
