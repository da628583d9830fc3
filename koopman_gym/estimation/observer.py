"""The filter of an identified model, whose System gives its noise, kicks and first belief."""

from collections.abc import Callable

import numpy as np

from koopman_gym.estimation import kalman
from koopman_gym.estimation.kalman import Belief, SigmaPoints
from koopman_gym.systems.observer import Observer
from koopman_gym.values import Array

# A fitted polynomial holds only near its data, and its curvature least of all.
_NEAR_POINTS = SigmaPoints(spread=1.0, curvature=False)


class ObserverFilter:
    def __init__(self, observer: Observer) -> None:
        self._observer = observer

    def prior(self, rows: int) -> Belief:
        observer = self._observer
        return Belief(np.tile(observer.mean, (rows, 1)), np.tile(observer.spread, (rows, 1, 1)))

    def corrected(self, belief: Belief, measured: Array) -> Belief:
        """Given measurements (rows, n)."""
        for i, noise in enumerate(self._observer.noise.tolist()):
            innovation = measured[:, i] - belief.mean[:, i]
            belief, _ = kalman.corrected(belief, belief.root[:, :, i], innovation, noise)
        return Belief(self._within(belief.mean), belief.root)

    def advanced(self, belief: Belief, step: Callable[[Array], Array]) -> Belief:
        """A step later. `step` maps states (rows, points, r) to the next."""
        moved = step(self._within(_NEAR_POINTS.of(belief)))
        return kalman.advanced(_NEAR_POINTS.belief(moved), self._observer.kicks)

    def estimate(self, past: Array, step: Callable[[Array, int], Array]) -> Array:
        """The states (rows, r) at the last of the measurements (rows, k, n).

        `step` also gets the number of the sample from which it steps.
        """
        belief = self.corrected(self.prior(len(past)), past[:, 0])
        for k in range(past.shape[1] - 1):
            belief = self.advanced(belief, lambda states, k=k: step(states, k))  # type: ignore[misc]
            belief = self.corrected(belief, past[:, k + 1])
        return belief.mean

    def _within(self, states: Array) -> Array:
        """The same array, clipped in place."""
        ranges, first = self._observer.hidden, len(self._observer.noise)
        hidden = states[..., first : first + len(ranges)]
        hidden[:] = kalman.clip(hidden, ranges[:, 0], ranges[:, 1])
        return states
