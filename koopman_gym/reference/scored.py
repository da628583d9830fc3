"""The optimum that a score is measured against. Under noise it gets the score's own kicks."""

from dataclasses import dataclass

import numpy as np

from koopman_gym.files import cache
from koopman_gym.optimum.solve import Optimum, solve_optimum
from koopman_gym.progress import progress_bar
from koopman_gym.reference.choice import best_controller, is_clear, reference_key
from koopman_gym.reference.controller import NO_INPUT, RICCATI, Controller
from koopman_gym.simulation.crashes import NO_CRASH, crash_cause
from koopman_gym.simulation.kicks import Keys, keys_of, scored_seeds
from koopman_gym.simulation.layout import OUTCOME
from koopman_gym.simulation.outcomes import Outcomes
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_MOST_STORED = 10_000  # Episodes. More than this would fill the cache.


@dataclass(frozen=True, eq=False, kw_only=True)
class NoisyOptimum(Optimum):
    """The episodes of the controller called `name`. One that crashed has no cost.

    Attributes:
        crash: Completes "The episode ended ...", for the first that crashed.
    """

    name: str
    is_frozen: bool
    keys: Keys
    crash: str | None

    @property
    def doubtful(self) -> int:
        """Episodes in which the exact law met a limit."""
        return int((~self.exact).sum()) - self.unsolved if self.name == RICCATI else 0

    @property
    def failure(self) -> str | None:
        if self.crash is None:
            return None
        return f"Under these kicks the reference, {self.name}, ended {self.crash}."

    def doubts(self) -> list[str]:
        if not self.doubtful:
            return super().doubts()
        limited = (
            f"The exact law ignores the limits, and meets one in {self.doubtful} of "
            f"{len(self.costs)} episodes. There it is clipped, so a better policy may exist."
        )
        return [*super().doubts(), limited]

    def notes(self) -> list[str]:
        note = f"The optimum's costs are those of {self.name} under the same kicks."
        if self.is_frozen:
            note += " That is a causal controller, so its expected cost is an upper bound."
        elif self.name not in (RICCATI, NO_INPUT):
            note += (
                " That was the best causal controller on other episodes, so its expected cost is "
                "an upper bound. It is designed anew, and may differ in another release."
            )
        return [*self.doubts(), note]

    def trajectory(self, system: System, starts: Array, index: int) -> Trajectory | None:
        if np.isnan(self.costs[index]):
            return None
        return system.derived(best_controller).episode(starts[index], int(self.keys[index]))


def scored_optimum(
    system: System, starts: Array, seed: int, progress: bool | None = None
) -> Optimum:
    """For the episodes of a score with this seed."""
    if not system.is_noisy:
        return solve_optimum(system, starts, progress)
    return noisy_optimum(system, starts, keys_of(scored_seeds(seed, len(starts))), progress)


def noisy_optimum(system: System, starts: Array, keys: Keys, progress: bool | None) -> Optimum:
    controller = system.derived(best_controller)
    outcomes = _outcomes(controller, starts, keys, progress)
    crashed = outcomes["ending"] != NO_CRASH
    return NoisyOptimum(
        costs=np.where(crashed, np.nan, outcomes["cost"]),
        exact=is_clear(outcomes) & (controller.name == RICCATI),
        name=controller.name,
        is_frozen=controller.frozen is not None,
        keys=keys,
        crash=crash_cause(system, int(outcomes["ending"][crashed][0])) if crashed.any() else None,
    )


def _outcomes(controller: Controller, starts: Array, keys: Keys, progress: bool | None) -> Outcomes:
    def run() -> Outcomes:
        with progress_bar("optimum", len(starts), progress) as advance:
            return controller.outcomes(starts, keys, advance=advance)

    if len(starts) > _MOST_STORED:
        return run()
    entry: cache.Entry[Outcomes] = cache.Entry(
        "references",
        reference_key(controller.system),
        controller.name,
        starts.tolist(),
        keys.tolist(),
        encode=np.ndarray.tobytes,
        decode=lambda stored: np.frombuffer(stored, OUTCOME),
    )
    return entry.read_or_compute(run)
