"""The agent that follows the oracle."""

from koopman_gym import Agent, oracle
from koopman_gym.design import FeedbackAgent, FeedbackLaw


def optimal(env: object) -> Agent:
    """Its action depends on the steps since `reset`, which it counts, and then counts again."""
    planning = _Planning(env)
    return planning if planning.oracle.law is None else _Compiled(env, planning.oracle.law)


class _Planning(Agent):
    def __init__(self, env: object) -> None:
        super().__init__(env)
        self.oracle = oracle(self.system)
        self.set_policy(self.oracle._answers.policy)  # `action`, with a memory for each episode


class _Compiled(FeedbackAgent):
    def __init__(self, env: object, law: FeedbackLaw) -> None:
        super().__init__(env)
        self.law = law
