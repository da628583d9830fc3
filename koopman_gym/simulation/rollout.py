"""Many episodes of one policy, by the quickest path that it allows. All give the same costs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from koopman_gym.simulation.compiled import CompiledRollout, CompiledStepper
from koopman_gym.simulation.crashes import NO_CRASH
from koopman_gym.simulation.kicks import Keys
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.layout import OUTCOME
from koopman_gym.simulation.outcomes import Outcomes, outcome_of
from koopman_gym.simulation.policy import Policy
from koopman_gym.simulation.trajectory import Lockstep, RecordedEpisode, Trajectory, drive, simulate
from koopman_gym.systems.system import System
from koopman_gym.values import Array

COMPILE_FROM_STEPS = 200_000  # Fewer steps than this are done before numba would have compiled.

_BATCH = 4096  # Episodes that a policy gets at once
_COMPILED_BATCH = 65_536


@dataclass(frozen=True, eq=False)
class Rollouts:
    outcomes: Outcomes
    trajectories: tuple[Trajectory, ...]


def roll_out(
    system: System,
    policy: Policy,
    starts: Array,
    keys: Keys | None = None,
    *,
    first_step: int = 0,
    keep: int = 0,
    batched: bool = False,
    advance: Callable[[int], object] | None = None,
) -> Rollouts:
    """An episode from each start, as `simulate` runs it, and the trajectories of the first `keep`.

    A `batched` policy gets an array with a row for each of several episodes, and has one memory for
    them all. Rows that have ended stay in. A FeedbackLaw is not batched, but compiles for a large
    job. `advance` is told how many more episodes are done.
    """
    count = len(starts)
    is_large = (count - keep) * system.steps >= COMPILE_FROM_STEPS
    compiles = is_large and (batched or isinstance(policy, FeedbackLaw))
    in_python = min(keep, count) if compiles else count
    outcomes, kept = np.zeros(count, OUTCOME), list[Trajectory]()
    report = advance or (lambda _: None)

    def key(row: int) -> int | None:
        return None if keys is None else int(keys[row])

    for rows in _parts(0, in_python, _BATCH if batched else 1):
        episodes = [RecordedEpisode(system, starts[i], key(i), first_step) for i in rows]
        together = Lockstep(episodes, np.array, np.ndarray.tolist)
        drive(policy, together if batched else episodes[0], first_step)
        trajectories = [episode.trajectory() for episode in episodes]
        outcomes[rows] = [outcome_of(system, trajectory) for trajectory in trajectories]
        kept += trajectories[: keep - len(kept)]
        report(len(rows))

    for rows in _parts(in_python, count, _BATCH if batched else _COMPILED_BATCH):
        part = slice(rows.start, rows.stop)
        given = (starts[part], None if keys is None else keys[part], first_step)
        if isinstance(policy, FeedbackLaw):
            outcomes[part] = CompiledRollout(system, policy).run(*given)
            unfinished = rows.start + np.flatnonzero(np.isnan(outcomes["cost"][part]))
            for i in unfinished.tolist():
                episode = simulate(system, starts[i], policy, key(i), first_step)
                outcomes[i] = outcome_of(system, episode)
        else:
            drive(policy, lockstep := _CompiledLockstep(system, *given))
            outcomes[part] = lockstep.outcomes
        report(len(rows))
    return Rollouts(outcomes, tuple(kept))


def _parts(first: int, end: int, size: int) -> Iterator[range]:
    return (range(start, min(start + size, end)) for start in range(first, end, size))


class _CompiledLockstep:
    """It keeps only the `outcomes`."""

    def __init__(self, system: System, starts: Array, keys: Keys | None, first_step: int) -> None:
        self._system, self._stepper = system, system.derived(CompiledStepper)
        self._batch = self._stepper.begin(starts, keys, first_step, system.steps)
        self._ended = np.zeros(len(starts), dtype=bool)
        self.observation = self._stepper.observe(self._batch, len(starts))
        self.outcomes = np.zeros(len(starts), OUTCOME)
        self.outcomes["ending"] = NO_CRASH

    @property
    def running(self) -> bool:
        taken, horizon = self._batch.clock[0]
        return bool(taken < horizon) and not self._ended.all()

    def step(self, actions: Array) -> None:
        batch, outcomes, ended, count = self._batch, self.outcomes, self._ended, len(self._ended)
        waiting, actions = np.flatnonzero(ended), np.array(actions, dtype=np.float64)
        # At the target, a step is cheap and cannot fail.
        batch.state[waiting], actions[waiting] = self._system.target, self._system.holding_input
        self._stepper.advance(batch, actions, count)
        outcomes["cost"] += np.where(ended, 0.0, batch.cost[:count])
        outcomes["steps"] += ~ended
        outcomes["steps_at_limit"] += ~ended & (batch.at_limit[:count] > 0)
        outcomes["ending"] = np.where(ended, outcomes["ending"], batch.ending[:count])
        self.observation = self._stepper.observe(batch, count)
        self._ended = outcomes["ending"] != NO_CRASH
