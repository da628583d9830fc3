"""The laws of kooc and lqr."""

from koopman_agents.hjb.method import DesignMethod
from koopman_agents.hjb.trials import CheckedLaw
from koopman_agents.kooc import KOOC
from koopman_agents.lqr import LQR
from koopman_agents.subspace import lifts_exactly
from koopman_gym import System


class LiftedRiccati(DesignMethod):
    """Optimal, unless the limits or the bounds bind."""

    @staticmethod
    def applies_to(system: System) -> bool:
        return lifts_exactly(system)

    def design(self) -> CheckedLaw:
        return _law_of(KOOC(self.system), self)


class LocalRiccati(DesignMethod):
    """The baseline for the other methods, where the subspace does not close."""

    @staticmethod
    def applies_to(system: System) -> bool:
        return True

    def design(self) -> CheckedLaw:
        return _law_of(LQR(self.system), self)


def _law_of(agent: KOOC | LQR, method: DesignMethod) -> CheckedLaw:
    description = f"{type(agent).__name__}'s, {agent.details()['law']}"
    return CheckedLaw(method.system, method.starts, agent.law, description, ignores_end=False)
