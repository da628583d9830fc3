"""The order and dead time of a linear map, where no part of the log can be held out to choose."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from koopman_gym.identification.narx.linear import Structure
from koopman_gym.identification.narx.output_error import Segments, Simulation
from koopman_gym.identification.narx.stepwise import schwarz

_ITERATIONS = 30
_REFINED = 3  # Of the guesses at each order
_FLOOR = 1e-10  # A mean squared miss too small to be worth a higher order


class LinearFit(NamedTuple):
    structure: Structure
    segments: Segments
    simulation: Simulation

    def criterion(self, floor: float = 0.0) -> float:
        return schwarz(
            self.segments, self.simulation, self.structure.dead_time != 0, floor + _FLOOR
        )

    def refined(self) -> "LinearFit":
        return self._replace(simulation=self.segments.refined(self.simulation, _ITERATIONS))


def best_of(
    guesses: Iterable[LinearFit], dead_times: range, moved: Callable[[LinearFit, int], LinearFit]
) -> LinearFit | None:
    """The best of these guesses at one order, refined, and then moved to better dead times for as
    long as there are any. `moved` gives a guess at another dead time."""
    ranked = sorted(guesses, key=lambda guess: guess.simulation.cost)
    prompt = [guess for guess in ranked[_REFINED:] if guess.structure.dead_time == 0]
    refined = [guess.refined() for guess in ranked[:_REFINED] + prompt[:1]]
    if not refined:
        return None
    best = min(refined, key=lambda found: found.simulation.cost)
    stride, tried = 1 + best.structure.dead_time // 4, {best.structure.dead_time}
    while stride:
        near = {best.structure.dead_time - stride, best.structure.dead_time + stride} - tried
        tried |= near
        rivals = [moved(best, lag).refined() for lag in sorted(near) if lag in dead_times]
        refined += rivals
        winner = min([best, *rivals], key=lambda found: found.simulation.cost)
        best, stride = winner, stride // 2 if winner is best else max(stride, 1)
    return min(refined, key=LinearFit.criterion)
