"""Nonlinear model predictive control on the true equations, with LQR's terminal cost."""

from collections.abc import Mapping
from typing import Any

from koopman_agents.options import check_whole_numbers
from koopman_gym import Agent, DesignError, design
from koopman_gym.design import Planner  # noqa: F401  So that its loading is not timed as design.

MAX_SIZE = 20_000_000  # In horizon x (states + inputs)^3

_MAX_HORIZON = 10_000  # Steps
_LONGEST_DEFAULT = 1000
_SHORTEST_DEFAULT = 30  # A plant too large for this many steps is refused.


class NMPC(Agent):
    """By default it looks a whole episode ahead, which costs little once the plan has settled.

    Where the end matters, it counts the steps since `reset` and plans up to the end: with Qf, or
    where an episode is too short for a move from another steady state to the target to pay.
    An episode begins with a search among many guesses. It solves again, from the last plan,
    whenever the state is not where that plan led. Where no plan is feasible it follows the one
    that crosses the bounds least; with none at all its last plan, and LQR once that runs out.

    Args:
        horizon: In steps.
        max_iterations: Of the optimiser, in any step but an episode's first.
        margin: What to keep from the bounds: a share of their distance from the target, or
            distances by state. By default it follows from the stated noise, the estimate's
            uncertainty and the errors seen since `reset`, and is 0 while the model is exact.

    Attributes:
        failed_solves: The steps with no feasible plan.
    """

    acts_on = "state and parameters"

    def __init__(
        self,
        env: object,
        *,
        horizon: int | None = None,
        max_iterations: int = 200,
        margin: Any = None,
    ) -> None:
        super().__init__(env)
        system = self.system
        if system.m == 0:
            raise DesignError("The system has no input, so there is nothing to plan.")
        longest = MAX_SIZE // (system.n + system.m) ** 3
        if horizon is None:
            affordable = max(longest, _SHORTEST_DEFAULT)
            self.horizon = min(system.steps, _LONGEST_DEFAULT, affordable)
        else:
            self.horizon = design.check_whole_number(horizon, "horizon", most=_MAX_HORIZON)
        if self.horizon > longest:
            raise DesignError(
                f"{system.n} states over {self.horizon} steps are too many to solve at every step. "
                "Use a shorter horizon, or try koopman-mpc, kooc or lqr."
            )
        iterations = design.check_whole_number(max_iterations, "max_iterations")
        self._control = design._real_time_control(system, self.horizon, iterations, margin)
        super().set_policy(self._control)

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        check_whole_numbers(options, horizon=(1, _MAX_HORIZON), max_iterations=(1, 100_000))

    @property
    def failed_solves(self) -> int:
        return self._control.controller.failed_solves

    @failed_solves.setter
    def failed_solves(self, count: int) -> None:
        self._control.controller.failed_solves = count

    def _cautious_policy(self) -> Any:
        return self._control

    def details(self) -> dict[str, Any]:
        facts = {"horizon": self.horizon, "failed_solves": self.failed_solves}
        return facts | self._control.work.summary()
