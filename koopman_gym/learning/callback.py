"""The gap while stable-baselines3 trains."""

from koopman_gym.adapters.sb3_callback import PeriodicCallback
from koopman_gym.evaluation.harness import MAX_EPISODES
from koopman_gym.learning.validation import VALIDATION_EPISODES, validate
from koopman_gym.values import whole_number


class GapCallback(PeriodicCallback):
    """Runs `validate` every so many environment steps, and when training ends.

    It logs `eval/gap` (0.01 is 1 %), `eval/mean_cost` and `eval/diverged`, the share of episodes.
    The policy is scored on a copy of its training environment, unless `env` names another.

    Attributes:
        steps, gaps: The learning curve so far.
    """

    def __init__(
        self, every: int = 10_000, *, episodes: int = VALIDATION_EPISODES, env: object = None
    ) -> None:
        super().__init__(whole_number(every, "every"), env)
        self._episodes = whole_number(episodes, "episodes", most=MAX_EPISODES)

    def _measure(self, env: object, model: object) -> dict[str, float]:
        score = validate(env, model, self._episodes)
        diverged = float(score.diverged.mean())
        return {"gap": score.gap, "mean_cost": score.mean_cost, "diverged": diverged}
