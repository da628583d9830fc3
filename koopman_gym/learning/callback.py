"""The gap while stable-baselines3 trains."""

from koopman_gym.errors import needs_extra
from koopman_gym.evaluation.harness import MAX_EPISODES
from koopman_gym.learning.validation import VALIDATION_EPISODES, validate
from koopman_gym.systems.lookup import system_of
from koopman_gym.values import whole_number

try:
    from stable_baselines3.common.callbacks import BaseCallback
except ImportError:
    raise ImportError(needs_extra("GapCallback", "rl")) from None


class GapCallback(BaseCallback):
    """Runs `validate` every so many environment steps, and when training ends.

    It logs `eval/gap` (0.01 is 1 %), `eval/mean_cost` and `eval/diverged`, the share of episodes.
    The policy is scored on a copy of its training environment, unless `env` names another.

    Attributes:
        steps, gaps: The learning curve so far.
    """

    def __init__(
        self, every: int = 10_000, *, episodes: int = VALIDATION_EPISODES, env: object = None
    ) -> None:
        super().__init__()
        self._every, self._env = whole_number(every, "every"), env
        self._episodes = whole_number(episodes, "episodes", most=MAX_EPISODES)
        self._due = 0
        self.steps: list[int] = []
        self.gaps: list[float] = []

    @property
    def _scored_env(self) -> object:
        return self.training_env if self._env is None else self._env

    def _on_training_start(self) -> None:
        system_of(self._scored_env)  # Refuses another kind of environment before any training.
        self._schedule()

    def _on_step(self) -> bool:
        if self.model.num_timesteps >= self._due:
            self._log()
            self._schedule()
        return True

    def _on_training_end(self) -> None:
        # An on-policy algorithm updates after its last step, so that step's gap is out of date.
        if self.steps[-1:] == [self.model.num_timesteps]:
            del self.steps[-1], self.gaps[-1]
        self._log()

    def _schedule(self) -> None:
        self._due = (self.model.num_timesteps // self._every + 1) * self._every

    def _log(self) -> None:
        steps = self.model.num_timesteps
        score = validate(self._scored_env, self.model, self._episodes)
        self.steps.append(steps)
        self.gaps.append(score.gap)
        self.logger.record("eval/gap", score.gap)
        self.logger.record("eval/mean_cost", score.mean_cost)
        self.logger.record("eval/diverged", float(score.diverged.mean()))
        self.logger.record("time/total_timesteps", steps, exclude="tensorboard")
        self.logger.dump(steps)
