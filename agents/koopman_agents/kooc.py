"""Koopman operator optimal control: LQR on a Koopman-invariant subspace."""

from koopman_agents.linear_feedback import LinearFeedback
from koopman_gym.errors import DesignError
from koopman_gym.koopman.closure import find_closure
from koopman_gym.koopman.gain import optimal_gain
from koopman_gym.koopman.linear_quadratic import lifted

_REMEDY = "Try koopman-hjb, nmpc or lqr."


class KOOC(LinearFeedback):
    """Designed for an input held for dt; `continuous=True` gives the paper's gain."""

    def __init__(self, env: object, *, continuous: bool = False) -> None:
        super().__init__(env)
        system = self.system
        closure = system.derived(find_closure)
        if closure.model is None:
            raise DesignError(
                "KOOC needs a Koopman-invariant subspace that holds the state, and none was found "
                f"up to size {closure.size}. {_REMEDY}"
            )
        problem = lifted(closure.model)
        size = len(problem.A)
        names = closure.model.observables[:size]
        try:
            gain, _ = optimal_gain(problem, names, None if continuous else system.dt)
        except DesignError as error:
            raise DesignError(f"Lifted LQR fails. {error} {_REMEDY}") from None
        self._adopt(gain, names, closure.model.expressions[:size], system.holding_input)
