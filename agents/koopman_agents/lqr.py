"""LQR on the linearisation at the target."""

from koopman_agents.linear_feedback import LinearFeedback
from koopman_gym import DesignError, design
from koopman_gym.design import _caveats as caveats


class LQR(LinearFeedback):
    """Designed for an input held for dt; `continuous=True` gives the paper's gain."""

    acts_on = "state and parameters"

    def __init__(self, env: object, *, continuous: bool = False) -> None:
        super().__init__(env)
        system, problem = self.system, design.linearise(self.system)
        try:
            gain = self._optimal_gain(problem, system.scales, system.states, continuous)
        except DesignError as error:
            raise DesignError(f"LQR on the linearisation fails. {error}") from None
        self.set_gain(gain)
        self.caveats += caveats.linearised_terms(self.system)
