"""A stable-baselines3 callback that measures the model at intervals, and logs the result."""

from abc import abstractmethod

from koopman_gym.errors import needs_extra
from koopman_gym.systems.lookup import system_of

try:
    from stable_baselines3.common.callbacks import BaseCallback
except ImportError:
    raise ImportError(needs_extra("GapCallback", "rl")) from None


class PeriodicCallback(BaseCallback):
    def __init__(self, every: int, env: object) -> None:
        super().__init__()
        self._every, self._env = every, env
        self._due = 0
        self.steps: list[int] = []
        self.gaps: list[float] = []

    @abstractmethod
    def _measure(self, env: object, model: object) -> dict[str, float]:
        """What to log under `eval/`, with the `gap` among it."""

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
        steps, measured = self.model.num_timesteps, self._measure(self._scored_env, self.model)
        self.steps.append(steps)
        self.gaps.append(measured["gap"])
        for name, value in measured.items():
            self.logger.record(f"eval/{name}", value)
        self.logger.record("time/total_timesteps", steps, exclude="tensorboard")
        self.logger.dump(steps)
