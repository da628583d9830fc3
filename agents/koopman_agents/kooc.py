"""Koopman operator optimal control: LQR on a Koopman-invariant subspace."""

from koopman_agents.linear_feedback import LinearFeedback
from koopman_gym.errors import DesignError
from koopman_gym.koopman.closure import find_closure
from koopman_gym.koopman.gain import optimal_gain
from koopman_gym.koopman.linear_quadratic import lifted
from koopman_gym.koopman.sizes import lifted_scales

_REMEDY = "Try koopman-hjb, nmpc or lqr."
_TRUNCATED = (
    "The subspace closes only for u = 0, and the part of the input that stays inside it gives no "
    "stabilising gain. That is a limit of this model, and says nothing of the plant."
)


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
        scales = lifted_scales(system, closure.model.lift, size)
        try:
            gain = optimal_gain(problem, scales, names, None if continuous else system.dt)
        except DesignError as error:
            reason = _TRUNCATED if closure.model.input_kind == "nonlinear" else error
            raise DesignError(f"Lifted LQR fails. {reason} {_REMEDY}") from None
        self._adopt(gain, names, closure.model.expressions[:size], system.holding_input)
