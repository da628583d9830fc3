"""The optimum that a score is measured against. Under noise it gets the score's own kicks.

With sensors or drawn parameters it is the best policy with the readings, where `hidden` knows that.
Elsewhere it is informed: the optimum of each episode's own plant, from its true state.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from koopman_gym.files import cache
from koopman_gym.optimum.solve import Optimum, solve_optimum
from koopman_gym.progress import progress_bar
from koopman_gym.reference.choice import best_controller, is_clear, reference_key
from koopman_gym.reference.controller import EXACT_LAWS, NO_INPUT, RICCATI, SENSED, Controller
from koopman_gym.reference.hidden import hides_something, sensed_controller, why_informed
from koopman_gym.simulation.compiled import drawn_parameters
from koopman_gym.simulation.crashes import NO_CRASH, crash_cause
from koopman_gym.simulation.kicks import Keys, keys_of, scored_seeds
from koopman_gym.simulation.layout import OUTCOME
from koopman_gym.simulation.outcomes import Outcomes
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.informed import informed_states, informed_system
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
    is_causal: ClassVar[bool] = True

    @property
    def doubtful(self) -> int:
        """Episodes in which the exact law met a limit."""
        return int((~self.exact).sum()) - self.unsolved if self.name in EXACT_LAWS else 0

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
        if self.name == SENSED:
            note = (
                "The optimum is the best of all policies that have only the readings. Its costs "
                f"are those of {self.name}, under the same kicks and sensor noise."
            )
        elif self.is_frozen:
            note += " That is a causal controller, so its expected cost is an upper bound."
        elif self.name not in (RICCATI, NO_INPUT):
            note += (
                " That was the best causal controller on other episodes, so its expected cost is "
                "an upper bound. It is designed anew, and may differ in another release."
            )
        return [*self.informed_notes(), *self.doubts(), note]

    def trajectory(self, system: System, starts: Array, index: int) -> Trajectory | None:
        if self.name == SENSED:
            return self._episode(sensed_controller(system), starts, index)
        return super().trajectory(system, starts, index)

    def _informed_trajectory(self, system: System, starts: Array, index: int) -> Trajectory | None:
        return self._episode(system.derived(best_controller), starts, index)

    def _episode(self, controller: Controller, starts: Array, index: int) -> Trajectory | None:
        if np.isnan(self.costs[index]):
            return None
        return controller.episode(starts[index], int(self.keys[index]))


def scored_optimum(
    system: System, starts: Array, seed: int, progress: bool | None = None, hider: str | None = None
) -> Optimum:
    """For the episodes of a score with this seed. `hider` is a wrapper that hides the state."""
    return keyed_optimum(system, starts, keys_of(scored_seeds(seed, len(starts))), progress, hider)


def keyed_optimum(
    system: System, starts: Array, keys: Keys, progress: bool | None, hider: str | None = None
) -> Optimum:
    """For the episodes with these keys."""
    reason = f"{hider} changes what an agent sees" if hider else why_informed(system)
    if reason is None and hides_something(system):
        return _costs_of(sensed_controller(system), starts, keys, progress)
    informed, drawn = informed_system(system), None
    if system.vary:
        drawn = drawn_parameters(system, keys, len(starts))
        starts = informed_states(starts, drawn)
    if system.is_noisy:
        optimum = _costs_of(informed.derived(best_controller), starts, keys, progress)
    else:
        optimum = solve_optimum(informed, starts, progress)
    return replace(optimum, informed=reason, drawn=drawn)


def _costs_of(controller: Controller, starts: Array, keys: Keys, progress: bool | None) -> Optimum:
    system = controller.system
    outcomes = _outcomes(controller, starts, keys, progress)
    crashed = outcomes["ending"] != NO_CRASH
    return NoisyOptimum(
        costs=np.where(crashed, np.nan, outcomes["cost"]),
        exact=is_clear(outcomes) & (controller.name in EXACT_LAWS),
        name=controller.name,
        is_frozen=controller.given is not None and controller.name != SENSED,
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
