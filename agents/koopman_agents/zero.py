"""No control: u = 0."""

import sympy

from koopman_gym.design import FeedbackAgent, FeedbackLaw


class Zero(FeedbackAgent):
    """Leaves the plant to itself."""

    def __init__(self, env: object) -> None:
        super().__init__(env)
        self.law = FeedbackLaw.from_expressions(self.system, [sympy.Integer(0)] * self.system.m)
