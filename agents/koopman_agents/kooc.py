"""Koopman operator optimal control: LQR on a Koopman-invariant subspace."""

from koopman_agents.linear_feedback import LinearFeedback
from koopman_gym import DesignError, design
from koopman_gym.design import _caveats as caveats

_REMEDY = "Try koopman-hjb, nmpc or lqr."
_TRUNCATED = (
    "The subspace closes only for u = 0, and the part of the input that stays inside it gives no "
    "stabilising gain. That is a limit of this model, and says nothing of the plant."
)


class KOOC(LinearFeedback):
    """Designed for an input held for dt; `continuous=True` gives the paper's noiseless gain."""

    acts_on = "state and parameters"

    def __init__(self, env: object, *, continuous: bool = False) -> None:
        super().__init__(env)
        try:
            model = design.lifted_model(self.system)
        except DesignError as error:
            raise DesignError(f"{error} {_REMEDY}") from None
        try:
            gain = self._optimal_gain(model.problem, model.scales, model.observables, continuous)
        except DesignError as error:
            reason = _TRUNCATED if model.koopman.input_kind == "nonlinear" else error
            raise DesignError(f"Lifted LQR fails. {reason} {_REMEDY}") from None
        self.set_gain(gain, model.observables)
        if self.system.is_noisy and model.problem.kicks is None:
            self.caveats += ("It ignores the noise: no subspace was found that the kicks keep.",)
        if model.koopman.term_weights is None:
            self.caveats += caveats.linearised_terms(self.system)
