"""The inputs and states along the Riccati solution, and whether they keep within the limits."""

from collections.abc import Iterator

import numpy as np

from koopman_gym.koopman.linear_quadratic import LinearQuadratic
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

CHUNK = 1 << 18  # Numbers handled at once, so that memory does not grow with episodes x steps.

_MOST_KEPT = 1 << 22  # Numbers in the response matrices of all steps


class Responses:
    """Of the lifted problem under `gains` (steps, m, p). All is counted from the target."""

    def __init__(self, system: System, problem: LinearQuadratic, gains: Array) -> None:
        self._n, self._problem, self._gains = system.n, problem, gains
        self._room = np.vstack(
            [system.limits - system.holding_input[:, None], system.bounds - system.target[:, None]]
        )
        self._identity = np.eye(len(problem.A))
        size = system.steps * len(self._room) * len(problem.A)
        self._matrices = list(self.blocks(self._identity, 0)) if size <= _MOST_KEPT else None

    def blocks(self, z: Array, step: int) -> Iterator[Array]:
        """Each step's input and next state from the columns of z (p, k), as (steps, m + n, k)."""
        lq, length = self._problem, max(1, CHUNK // (len(self._room) * z.shape[1]))
        for first in range(step, len(self._gains), length):
            block = []
            with np.errstate(all="ignore"):
                for K in self._gains[first : first + length]:
                    inputs = -K @ z
                    z = lq.A @ z + lq.B @ inputs
                    block.append(np.concatenate([inputs, z[: self._n]]))
            yield np.array(block)

    def keep_clear(self, z: Array, step: int) -> Mask:
        """Whether the response to each row of z (k, p) touches no limit and no bound."""
        if step == 0:
            return self._keep_clear_by_matrices(z)
        clear, (low, high) = np.ones(len(z), dtype=bool), np.hsplit(self._room, 2)
        for values in self.blocks(z.T, step):
            clear &= ((values >= low) & (values <= high)).all(axis=(0, 1))
        return clear

    def _keep_clear_by_matrices(self, z: Array) -> Mask:
        """The response is linear in z, so a score's many starts share one set of matrices."""
        clear = np.ones(len(z), dtype=bool)
        largest = np.abs(z).max(axis=0)
        for block in self._matrices or self.blocks(self._identity, 0):
            # Most rows cannot reach their limit from any of these starts; skip those.
            safe = np.abs(block) @ largest < np.minimum(-self._room[:, 0], self._room[:, 1])
            if safe.all():
                continue
            rows, (low, high) = block[~safe], self._room[np.nonzero(~safe)[1]].T
            chunk = max(1, CHUNK // len(rows))
            for first in range(0, len(z), chunk):
                values = z[first : first + chunk] @ rows.T
                clear[first : first + chunk] &= ((values >= low) & (values <= high)).all(axis=1)
        return clear
