"""The agent that follows the oracle."""

from koopman_agents.nmpc import NMPC
from koopman_gym import Agent, InputError, System, design, oracle
from koopman_gym.design import FeedbackAgent, FeedbackLaw


def optimal(env: object, *, adapt: bool = True) -> Agent:
    """Its action depends on the steps since `reset`, which it counts, and then counts again.

    With sensors or drawn parameters it acts on their estimate, as it cannot see what the oracle
    does. That is optimal where the optimum is exact.
    """
    if adapt not in (True, False):
        raise InputError(f"adapt must be true or false, got {adapt!r}.")
    if (system := Agent(env).system).is_hidden:
        estimating: Agent = design._through_estimator(_on_estimates, system, adapt)
        return estimating
    planning = _Planning(env)
    return planning if planning.oracle.law is None else _Compiled(env, planning.oracle.law)


def _on_estimates(system: System) -> Agent:
    """The oracle would search anew at each step, since an estimate never follows a plan."""
    informed = oracle(system)
    law = informed.law or informed._answers.exact_law
    return NMPC(system) if law is None else _Compiled(system, law)


class _Planning(Agent):
    def __init__(self, env: object) -> None:
        super().__init__(env)
        self.oracle = oracle(self.system)
        self.set_policy(self.oracle._answers.policy)  # `action`, with a memory for each episode


class _Compiled(FeedbackAgent):
    def __init__(self, env: object, law: FeedbackLaw) -> None:
        super().__init__(env)
        self.law = law
