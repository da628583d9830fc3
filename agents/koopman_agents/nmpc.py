"""Nonlinear model predictive control on the true equations, with LQR's terminal cost."""

from collections.abc import Mapping
from typing import Any

from koopman_agents.options import check_whole_numbers
from koopman_gym import Agent, DesignError, System, design
from koopman_gym.design import Planner

MAX_SIZE = 20_000_000  # In horizon x (states + inputs)^3

_MAX_HORIZON = 10_000  # Steps
_LONGEST_DEFAULT = 1000
_SHORTEST_DEFAULT = 30  # A plant too large for this many steps is refused.
_SEARCH_PAUSE = 10  # Steps, while solves fail: a search costs as much as a hundred of them.


class NMPC(Agent):
    """Options: `horizon`, in steps; `max_iterations` of a solve. Attributes: `failed_solves`.

    By default it looks a whole episode ahead, which costs little once the plan has settled.
    Where the end matters, it counts the steps since `reset` and plans up to the end: with Qf, or
    where an episode is too short for a move from another steady state to the target to pay.
    An episode begins with a search among many guesses. It solves again, from the last plan,
    whenever the state is not where that plan led.
    If that and a new search fail, the agent follows its last good plan, and LQR once that runs out.
    Behind an estimator, it keeps back from where the estimate's error could make the plan fail.
    """

    acts_on = "state and parameters"

    def __init__(
        self, env: object, *, horizon: int | None = None, max_iterations: int = 200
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
        planners = _planners(system, self.horizon, iterations)
        self._controller = design._receding_horizon(
            system, self.horizon, *planners, search_pause=_SEARCH_PAUSE
        )
        super().set_policy(self._controller)

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        check_whole_numbers(options, horizon=(1, _MAX_HORIZON), max_iterations=(1, 100_000))

    @property
    def failed_solves(self) -> int:
        return self._controller.failed_solves

    @failed_solves.setter
    def failed_solves(self, count: int) -> None:
        self._controller.failed_solves = count

    def _cautious_policy(self) -> Any:
        return design._cautious(self._controller)

    def details(self) -> dict[str, Any]:
        return {"horizon": self.horizon, "failed_solves": self.failed_solves}


def _planners(
    system: System, horizon: int, iterations: int
) -> tuple[Planner | None, Planner | None]:
    """One with LQR's terminal cost, and one for the episode's end; None if it is never needed."""
    receding, end_matters = None, bool(system.Qf.any()) or not system.rests
    if horizon < system.steps or not end_matters:
        _, terminal = design.local_regulator(system)
        receding = Planner(system, horizon, terminal, iterations)
        end_matters = end_matters or receding.would_rather_stay()
    final = Planner(system, horizon, system.Qf, iterations) if end_matters else None
    return receding, final
