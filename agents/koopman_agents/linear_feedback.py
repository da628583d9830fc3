"""What the agents with an LQR gain share."""

from collections.abc import Iterable, Mapping
from typing import Any

import control  # noqa: F401  Imported here, so that its second of loading is not timed as design.
import numpy as np

from koopman_agents.arrays import Array
from koopman_gym import DesignError, InputError, design
from koopman_gym.design import _caveats as caveats

_MOST_GAINS = 20_000_000  # Numbers, over all the steps of an episode


class LinearFeedback(design.LinearAgent):
    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        if options.get("continuous", False) not in (True, False):
            raise InputError(f"continuous must be true or false, got {options['continuous']!r}.")

    def _optimal_gain(
        self,
        problem: design.LinearQuadratic,
        scales: design.Scales,
        names: Iterable[str],
        continuous: bool,
    ) -> Array:
        """One gain; or where the end matters, with a terminal cost or kicks, one for each step."""
        system = self.system
        if system.m and (system.Qf.any() or problem.kicks is not None):
            if not continuous and system.steps * problem.B.size <= _MOST_GAINS:
                return self._finite_horizon_gains(problem)
            reason = "for continuous feedback" if continuous else "over so long an episode"
            self.caveats += caveats.ignored_terminal_cost(system, f"its gain is constant {reason}")
        return design.lqr_gain(problem, scales, names, None if continuous else system.dt)

    def _finite_horizon_gains(self, problem: design.LinearQuadratic) -> Array:
        system = self.system
        if not (np.isfinite(problem.A).all() and np.isfinite(problem.B).all()):
            raise DesignError("The equations have no derivative at the target. Move the target.")
        with np.errstate(all="ignore"):
            recursion = problem.sampled(system.dt).riccati_recursion(system.steps, system.Qf)
            gains = np.array([gain for gain, _ in recursion])
        if not np.isfinite(gains).all():
            raise DesignError("The Riccati recursion overflows. Use fewer steps.")
        return gains[::-1]
