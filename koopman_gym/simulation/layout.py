"""The named arrays that Python and the stepping kernel share. k is a multiple of LANES."""

from typing import Any, NamedTuple

import numpy as np

from koopman_gym.simulation.episode import EpisodePrograms
from koopman_gym.values import Array, Mask

LANES = 16  # Two of the widest vectors, so that one works while the other waits for a result

# Of an episode. Its `ending` is a number from `crashes`.
OUTCOME = np.dtype(
    [("cost", "f8"), ("ending", "i4"), ("steps", "i4"), ("steps_at_limit", "i4")], align=True
)


class LaneSolver(NamedTuple):
    """`adaptive.trial_program` in machine code, with its arguments. The last axis has the lanes."""

    trial: int
    jobs: Any  # Which of the unresolved rows each lane has
    u: Array  # The input, and then the drawn parameters
    reached: Array
    share: Array
    left: Array
    trials: Array


class StepCode(NamedTuple):
    """The addresses of an episode's machine code, and the solver for steps that need substeps."""

    step: int
    conclusion: int
    solver: LaneSolver


class Batch(NamedTuple):
    """Episodes side by side, a row each, with the arguments and results of their Programs."""

    state: Array  # (k, n)
    clock: Array  # (k, 2)
    drawn: Array  # (k, parameters)
    keys: Any  # (k,), or empty for episodes without noise
    step_random: Array
    observe_random: Array
    readings: Array  # (k, p); the very array `state`, if `observe` is the identity
    cost: Array  # (k,)
    ending: Array  # (k,)
    held: Array  # (k, m)
    at_limit: Array  # (k,)
    unresolved: Any  # (k,): the indices of the rows that need substeps
    reached: Array  # (k, n + 1): the state and the cost of each of those

    @classmethod
    def empty(cls, programs: EpisodePrograms, count: int, has_keys: bool) -> "Batch":
        """With room for `count` rows. Those that fill up the last lanes are stepped, unread."""
        k, sizes = count + -count % LANES, programs.step.arguments
        state = np.zeros((k, sizes["state"]))
        return cls(
            state=state,
            clock=np.zeros((k, 2)),
            drawn=np.zeros((k, sizes["drawn"])),
            keys=np.zeros(k if has_keys else 0, np.uint64),
            step_random=np.ones((k, sizes["random"])),
            observe_random=np.ones((k, programs.observe.arguments["random"])),
            readings=state if programs.observes_state else np.empty((k, programs.reading_count)),
            cost=np.empty(k),
            ending=np.empty(k),
            held=np.empty((k, sizes["action"])),
            at_limit=np.empty(k),
            unresolved=np.empty(k, np.int64),
            reached=np.empty((k, sizes["state"] + 1)),
        )


class Restarts(NamedTuple):
    """What a vector environment needs to begin a new episode in a row of its Batch."""

    ended: Mask  # (count,)
    streams: Any  # (count, 4): the generators of the starts; see `envs.pcg64`.
    next_keys: Any  # (count,)
    uniforms: Array  # Room for the arguments of `reset`
    random: Array
    horizon: float


class LawCode(NamedTuple):
    """A FeedbackLaw in machine code, with its memory and its action for each row of a Batch."""

    address: int
    table: Array
    first_memory: Array  # (1, size)
    step: Array  # (1,): the count is the same in every row, and one look-up then serves them all.
    memory: Array  # (k, size)
    action: Array  # (k, m)


class Beginnings(NamedTuple):
    """How each episode of a rollout begins."""

    state: Array  # (episodes, n)
    drawn: Array  # (episodes, parameters)
    keys: Any  # (episodes,), or empty
    step: int
    horizon: int
    discount: float


class Totals(NamedTuple):
    """So far, for each row of a Batch. Each is (k,)."""

    running: Array
    cost: Array
    at_limit: Array


class Histories(NamedTuple):
    """Whole episodes. Each is filled in as far as it got."""

    states: Array  # (episodes, steps + 1, n)
    inputs: Array  # (episodes, steps, m)
    costs: Array  # (episodes, steps)
