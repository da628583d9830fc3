"""The exact optimum, where the input enters a Koopman-invariant subspace linearly.

The lifted problem is then the plant's own, and the finite-horizon Riccati recursion solves it:
J = z0' P z0. That ignores limits, so it holds only for starts whose trajectory touches none.
"""

from collections.abc import Iterator

import numpy as np

from koopman_gym.koopman.closure import find_closure
from koopman_gym.koopman.linear_quadratic import is_exact, lifted
from koopman_gym.koopman.model import KoopmanModel
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

_CHUNK = 1 << 18  # Numbers handled at once, so that memory does not grow with episodes x steps.
_KEPT_ROWS = 1 << 22


def has_exact_optimum(system: System) -> bool:
    model = system.derived(find_closure).model
    return model is not None and is_exact(model)


class ExactOptimum:
    """Get it with `system.derived(ExactOptimum)`, if the system has one."""

    def __init__(self, system: System) -> None:
        model = system.derived(find_closure).model
        assert model is not None
        self._system = system
        self._model: KoopmanModel = model
        self._gains = np.empty((system.steps, system.m, len(lifted(model).A)))
        with np.errstate(all="ignore"):  # An overflow leaves NaN, which fails the limits' check.
            self._problem = lifted(model).sampled(system.dt)
            for to_go, (K, P) in enumerate(
                self._problem.riccati_recursion(system.steps, system.Qf), 1
            ):
                self._gains[-to_go], self._P = K, P
        self._room = np.vstack(
            [system.limits - system.holding_input[:, None], system.bounds - system.target[:, None]]
        )
        size = system.steps * len(self._room) * len(self._P)
        self._responses = list(self._response_blocks()) if size <= _KEPT_ROWS else None

    def costs(self, starts: Array) -> tuple[Array, Mask]:
        """The Riccati cost of each start, and whether its trajectory keeps clear of every limit."""
        costs, clear = np.empty(len(starts)), np.empty(len(starts), dtype=bool)
        chunk = max(1, _CHUNK // len(self._P))
        with np.errstate(all="ignore"):
            for first in range(0, len(starts), chunk):
                z = self._centred(starts[first : first + chunk])
                costs[first : first + chunk] = np.maximum(np.einsum("ij,ij->i", z @ self._P, z), 0)
                clear[first : first + chunk] = self._clear_of_limits(z)
        return costs, clear & np.isfinite(costs)

    def trajectory(self, start: Array) -> tuple[Array, Array, Array]:
        """States (steps + 1, n), inputs (steps, m) and step costs of the Riccati solution."""
        system, lq = self._system, self._problem
        z, v = np.empty((system.steps + 1, len(lq.A))), np.empty((system.steps, system.m))
        z[0] = self._centred(start)
        for k, K in enumerate(self._gains):
            v[k] = -K @ z[k]
            z[k + 1] = lq.A @ z[k] + lq.B @ v[k]
        costs = ((z[:-1] @ lq.Q) * z[:-1]).sum(1) + ((2 * z[:-1] @ lq.S + v @ lq.R) * v).sum(1)
        states = system.wrapped(z[:, : system.n] + system.target)
        costs[-1] += system.terminal_costs(states[-1])
        return states, v + system.holding_input, costs

    def _centred(self, x: Array) -> Array:
        lq, lift = self._problem, self._model.lift
        z = (lift(x) - lift(self._system.target))[..., : lq.observable_count]
        return np.insert(z, z.shape[-1], 1.0, axis=-1) if lq.has_constant else z

    def _response_blocks(self) -> Iterator[Array]:
        """Blocks (steps, m + n, p) of the matrices that take z0 to each step's input and state."""
        lq, transition = self._problem, np.eye(len(self._P))
        length = max(1, _CHUNK // (len(self._room) * len(transition)))
        for first in range(0, len(self._gains), length):
            block = []
            with np.errstate(all="ignore"):
                for K in self._gains[first : first + length]:
                    inputs = -K @ transition
                    transition = lq.A @ transition + lq.B @ inputs
                    block.append(np.vstack([inputs, transition[: self._system.n]]))
            yield np.array(block)

    def _clear_of_limits(self, z: Array) -> Mask:
        clear = np.ones(len(z), dtype=bool)
        largest = np.abs(z).max(axis=0)
        for block in self._responses or self._response_blocks():
            # Most rows cannot reach their limit from any of these starts; skip those.
            safe = np.abs(block) @ largest < np.minimum(-self._room[:, 0], self._room[:, 1])
            rows, (low, high) = block[~safe], self._room[np.nonzero(~safe)[1]].T
            chunk = max(1, _CHUNK // max(len(rows), 1))
            for first in range(0, len(z) if len(rows) else 0, chunk):
                values = z[first : first + chunk] @ rows.T
                clear[first : first + chunk] &= ((values >= low) & (values <= high)).all(axis=1)
        return clear
