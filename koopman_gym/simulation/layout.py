"""The named arrays that Python and the stepping kernel share. k is a multiple of LANES."""

from typing import Any, NamedTuple

import numpy as np

from koopman_gym.values import Array

LANES = 16  # Two of the widest vectors, so that one works while the other waits for a result

# A System's machine code, by address; see `transition` and `adaptive`.
CODE = np.dtype([(name, "i8") for name in ("step", "refinement", "conclusion", "trials", "kick")])
# Of an episode. Its `ending` is a number from `crashes`.
OUTCOME = np.dtype(
    [("cost", "f8"), ("ending", "i4"), ("steps", "i4"), ("steps_at_limit", "i4")], align=True
)


class Rows(NamedTuple):
    """The results of a Transition's `step`."""

    state: Array  # (k, n)
    cost: Array  # (k,)
    ending: Array  # (k,)
    input: Array  # (k, m)
    at_limit: Array  # (k,)

    @classmethod
    def empty(cls, k: int, n: int, m: int) -> "Rows":
        return cls(np.empty((k, n)), np.empty(k), np.empty(k), np.empty((k, m)), np.empty(k))


class Scratch(NamedTuple):
    """For the rows that need adaptive substeps. The last axis of each array has the lanes."""

    chosen: Any  # The rows' indices
    x: Array
    u: Array
    reached: Array
    share: Array
    left: Array
    cost: Array
    ending: Array
    uniforms: Array  # (LANES, 2 * pairs), for kicks

    @classmethod
    def zeros(cls, n: int, m: int, lanes: int, pairs: int) -> "Scratch":
        return cls(
            chosen=np.zeros(lanes, dtype=np.int64),
            x=np.zeros((n, lanes)),
            u=np.zeros((m, lanes)),
            reached=np.zeros((n + 1, lanes)),
            share=np.zeros(lanes),
            left=np.zeros(lanes),
            cost=np.zeros(lanes),
            ending=np.zeros(lanes),
            uniforms=np.full((LANES, 2 * pairs), 0.5),
        )


class Block(NamedTuple):
    """The episodes that a rollout is running, with their totals so far."""

    x: Array  # (k, n)
    action: Array  # (k, m)
    running: Array  # (k,)
    costs: Array  # (k,)
    at_limit: Array  # (k,)
    step: Array  # (1,)
    target: Array  # (1, n)


class Recording(NamedTuple):
    """Whole episodes. Each is filled in as far as it got."""

    states: Array  # (episodes, steps + 1, n)
    inputs: Array  # (episodes, steps, m)
    costs: Array  # (episodes, steps)
