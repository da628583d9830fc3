"""Many episodes of one policy, by the quickest path that it allows. All give the same costs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopman_gym.simulation import kicks
from koopman_gym.simulation.compiled import CompiledRollout, CompiledStepper
from koopman_gym.simulation.crashes import NO_CRASH
from koopman_gym.simulation.kicks import Keys
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.layout import OUTCOME
from koopman_gym.simulation.outcomes import Outcomes, at_limit, outcome_of
from koopman_gym.simulation.policy import Policy
from koopman_gym.simulation.splitmix import FOR_STEP
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.simulation.trajectory import Lockstep, RecordedEpisode, Trajectory, drive, simulate
from koopman_gym.systems.system import System
from koopman_gym.values import Array

COMPILE_FROM_STEPS = 200_000  # Fewer steps than this are done before numba would have compiled.

_BATCH = 4096  # Episodes that a policy gets at once
_COMPILED_BATCH = 65_536

_Rows = NDArray[np.intp]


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
    is_one_of_many: bool = False,
) -> Rollouts:
    """An episode from each start, as `simulate` runs it, and the trajectories of the first `keep`.

    A `batched` policy gets an array with a row for each of several episodes, and has one memory for
    them all. Rows that have ended stay in. A FeedbackLaw is not batched, but compiles for a large
    job, or if this `is_one_of_many`. `advance` is told how many more episodes are done.
    """
    count = len(starts)
    is_large = is_one_of_many or (count - keep) * system.steps >= COMPILE_FROM_STEPS
    is_quicker_unrecorded = batched or (is_large and isinstance(policy, FeedbackLaw))
    recorded = min(keep, count) if is_quicker_unrecorded else count
    outcomes, kept = np.zeros(count, OUTCOME), list[Trajectory]()
    report = advance or (lambda _: None)

    def key(row: int) -> int | None:
        return None if keys is None else int(keys[row])

    for rows in _parts(0, recorded, _BATCH if batched else 1):
        episodes = [RecordedEpisode(system, starts[i], key(i), first_step) for i in rows]
        together = Lockstep(episodes, np.array, np.ndarray.tolist)
        drive(policy, together if batched else episodes[0], first_step)
        trajectories = [episode.trajectory() for episode in episodes]
        outcomes[rows] = [outcome_of(system, trajectory) for trajectory in trajectories]
        kept += trajectories[: keep - len(kept)]
        report(len(rows))

    for rows in _parts(recorded, count, _BATCH if batched else _COMPILED_BATCH):
        part = slice(rows.start, rows.stop)
        given = (starts[part], None if keys is None else keys[part], first_step)
        if isinstance(policy, FeedbackLaw):
            outcomes[part] = CompiledRollout(system, policy).run(*given)
            unfinished = rows.start + np.flatnonzero(np.isnan(outcomes["cost"][part]))
            for i in unfinished.tolist():
                episode = simulate(system, starts[i], policy, key(i), first_step)
                outcomes[i] = outcome_of(system, episode)
        else:
            batch = (_CompiledBatch if is_large else _PythonBatch)(system, *given)
            drive(policy, totals := _Totals(system, batch, first_step))
            outcomes[part] = totals.outcomes
        report(len(rows))
    return Rollouts(outcomes, tuple(kept))


def _parts(first: int, end: int, size: int) -> Iterator[range]:
    return (range(start, min(start + size, end)) for start in range(first, end, size))


class _PythonBatch:
    """`advance` takes the episodes in `rows` through a step, and gives their costs and endings."""

    def __init__(self, system: System, starts: Array, keys: Keys | None, step: int) -> None:
        self._stepper, self._horizon = system.derived(Stepper), float(system.steps)
        self._states = starts.astype(np.float64)
        self._keys = [None] * len(starts) if keys is None else keys.tolist()
        self._drawn = [self._stepper.drawn(key) for key in self._keys]

    def observe(self, step: int) -> Array:
        if self._stepper.observes_state:
            return self._states.copy()
        given = (self._states.tolist(), self._drawn, self._keys, repeat(step))
        return np.array(list(map(self._stepper.observe, *given)))

    def advance(self, rows: _Rows, actions: Array, step: int) -> tuple[Array, Array]:
        stepper, indices = self._stepper, rows.tolist()
        random: Any = repeat(())
        if count := stepper.random_count:
            random = [kicks.uniforms(self._keys[i], FOR_STEP, step, count) for i in indices]
        states = self._states.take(rows, axis=0).tolist()
        clock = repeat((float(step), self._horizon))
        drawn = [self._drawn[i] for i in indices]
        results = map(stepper.advance, states, clock, actions.tolist(), drawn, random)
        reached, _, costs, endings, _ = zip(*results, strict=True)
        self._states[rows] = np.array(reached)
        return np.array(costs), np.array(endings)


class _CompiledBatch:
    """The same in machine code."""

    def __init__(self, system: System, starts: Array, keys: Keys | None, step: int) -> None:
        self._system, self._stepper = system, system.derived(CompiledStepper)
        self._batch = self._stepper.begin(starts, keys, step, system.steps)
        self._count = len(starts)

    def observe(self, step: int) -> Array:
        return self._stepper.observe(self._batch, self._count)

    def advance(self, rows: _Rows, actions: Array, step: int) -> tuple[Array, Array]:
        # Every row is stepped. At the target, one that has ended is cheap and cannot fail.
        batch, every = self._batch, actions
        if len(rows) < self._count:
            batch.state[np.delete(np.arange(self._count), rows)] = self._system.target
            every = np.tile(self._system.holding_input, (self._count, 1))
            every[rows] = actions
        self._stepper.advance(batch, every, self._count)
        return batch.cost[rows], batch.ending[rows]


class _Totals:
    """A batch of episodes in lockstep, of which only the `outcomes` are kept."""

    def __init__(self, system: System, batch: _PythonBatch | _CompiledBatch, step: int) -> None:
        self._system, self._batch, self._step = system, batch, step
        self._weight = 1.0
        self.observation = batch.observe(step)
        self.outcomes = np.zeros(len(self.observation), OUTCOME)
        self.outcomes["ending"], self.outcomes["steps"] = NO_CRASH, system.steps - step
        self._rows = np.arange(len(self.observation))  # Those that have not crashed

    @property
    def running(self) -> bool:
        return self._step < self._system.steps and len(self._rows) > 0

    def step(self, actions: Array) -> None:
        outcomes, rows = self.outcomes, self._rows
        actions = actions.take(rows, axis=0)
        costs, endings = self._batch.advance(rows, actions, self._step)
        self._step += 1
        outcomes["cost"][rows] += self._weight * costs
        self._weight *= self._system._discount
        outcomes["steps_at_limit"][rows] += at_limit(self._system, actions)
        if (crashed := endings != NO_CRASH).any():
            outcomes["ending"][rows] = endings
            outcomes["steps"][rows[crashed]] -= self._system.steps - self._step
            self._rows = rows[~crashed]
        self.observation = self._batch.observe(self._step)
