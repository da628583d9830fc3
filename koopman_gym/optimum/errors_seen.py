"""What a controller has seen of its model's errors in one step, so far in an episode."""

from typing import NamedTuple

import numpy as np

from koopman_gym.values import Array

_RECENT, _LASTING = 0.2, 0.02  # The least weights of the latest error in a running mean
_FADING = 0.99  # Of a peak, in a step
_SPREAD = 0.2  # Of one state's error, which may show in any other before it has been seen there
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

    def updated(self, error: Array, sizes: Array) -> "ErrorsSeen":
        """`sizes` (n,) are how far the states move."""
        steps, change = self.steps + 1, np.abs(error - self.last) / _MEAN_CHANGE
        mean = self.mean + max(1 / steps, _RECENT) * (error - self.mean)
        noise = self.noise + max(1 / steps, _LASTING) * (change - self.noise)
        spread = _SPREAD * (np.abs(error) / sizes).max() * sizes
        largest = np.maximum(_FADING * self.largest, np.maximum(np.abs(error), spread))
        bias = np.maximum(_FADING * self.bias, np.abs(mean) - noise)
        return ErrorsSeen(steps, error, mean, noise, largest, bias)
