"""LQR on the linearisation at the target."""

from koopman_agents.linear_feedback import LinearFeedback
from koopman_gym.errors import DesignError
from koopman_gym.koopman.gain import optimal_gain
from koopman_gym.simulation.symbolic import linearised


class LQR(LinearFeedback):
    """Designed for an input held for dt; `continuous=True` gives the paper's gain."""

    def __init__(self, env: object, *, continuous: bool = False) -> None:
        super().__init__(env)
        system = self.system
        dt = None if continuous else system.dt
        try:
            gain = optimal_gain(linearised(system), system.scales, system.states, dt)
        except DesignError as error:
            raise DesignError(f"LQR on the linearisation fails. {error}") from None
        self._adopt(gain, system.states, system.state_symbols, system.holding_input)
