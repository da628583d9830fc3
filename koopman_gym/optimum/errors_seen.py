"""What a controller has seen of its model's errors in one step, so far in an episode."""

from typing import NamedTuple

import numpy as np

from koopman_gym.values import Array

_RECENT, _LASTING = 0.2, 0.02  # The least weights of the latest error in a running mean
_FADING = 0.99  # Of a peak, in a step
_MEAN_CHANGE = 2 / np.sqrt(np.pi)  # From one sample of white noise to the next, in deviations


class ErrorsSeen(NamedTuple):
    """Each array is (n,).

    Attributes:
        mean: Of the recent errors.
        noise: The deviation of white noise that would change as much from step to step.
        largest, bias: Fading peaks, of the errors, and of their mean beyond that noise.
    """

    steps: int
    last: Array
    mean: Array
    noise: Array
    largest: Array
    bias: Array

    @classmethod
    def none(cls, n: int) -> "ErrorsSeen":
        return cls(0, *np.zeros((5, n)))

    def updated(self, error: Array) -> "ErrorsSeen":
        steps, change = self.steps + 1, np.abs(error - self.last) / _MEAN_CHANGE
        mean = self.mean + max(1 / steps, _RECENT) * (error - self.mean)
        noise = self.noise + max(1 / steps, _LASTING) * (change - self.noise)
        largest = np.maximum(_FADING * self.largest, np.abs(error))
        bias = np.maximum(_FADING * self.bias, np.abs(mean) - noise)
        return ErrorsSeen(steps, error, mean, noise, largest, bias)
