"""The exact optimum, where the input enters a Koopman-invariant subspace linearly.

The lifted problem is then the plant's own, and the finite-horizon Riccati recursion solves it:
J = z0' P z0. That ignores limits, so it holds only for starts whose trajectory touches none.
Under noise, J is the expected cost, and a trajectory here is the expected one.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.koopman.closure import closure_under_noise
from koopman_gym.koopman.linear_quadratic import is_exact, lifted
from koopman_gym.koopman.model import KoopmanModel
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

_CHUNK = 1 << 18  # Numbers handled at once, so that memory does not grow with episodes x steps.
_KEPT_ROWS = 1 << 22
_MOST_KEPT = 1 << 27  # Numbers in the cost-to-go matrices of all steps


def has_exact_optimum(system: System) -> bool:
    model = system.derived(closure_under_noise).model
    return model is not None and is_exact(model)


class ExactOptimum:
    """Get it with `system.derived(ExactOptimum)`, if the system has one."""

    def __init__(self, system: System) -> None:
        model = system.derived(closure_under_noise).model
        assert model is not None
        self._system = system
        self._model: KoopmanModel = model
        self._at_target = model.lift(system.target)
        self._gains = np.empty((system.steps, system.m, len(lifted(model).A)))
        with np.errstate(all="ignore"):  # An overflow leaves NaN, which fails the limits' check.
            self._noisy = lifted(model).sampled(system.dt)
            self._problem = self._noisy.on_average()
            for to_go, (K, P) in enumerate(
                self._noisy.riccati_recursion(system.steps, system.Qf), 1
            ):
                self._gains[-to_go], self._P = K, P
        self._room = np.vstack(
            [system.limits - system.holding_input[:, None], system.bounds - system.target[:, None]]
        )
        size = system.steps * len(self._room) * len(self._P)
        self._responses = list(self._response_blocks()) if size <= _KEPT_ROWS else None

    def costs(self, starts: Array, step: int = 0) -> tuple[Array, Mask]:
        """The Riccati cost from each state at this step, and whether its trajectory keeps clear of
        every limit."""
        P = self._costs_to_go[step] if step else self._P
        costs, clear = np.empty(len(starts)), np.empty(len(starts), dtype=bool)
        chunk = max(1, _CHUNK // len(self._P))
        with np.errstate(all="ignore"):
            for first in range(0, len(starts), chunk):
                z = self._centred(starts[first : first + chunk])
                costs[first : first + chunk] = np.maximum(np.einsum("ij,ij->i", z @ P, z), 0)
                clear[first : first + chunk] = (
                    self._clear_from(z, step) if step else self._clear_of_limits(z)
                )
        return costs, clear & np.isfinite(costs)

    def inputs(self, step: int, states: Array) -> Array:
        """The optimal inputs (k, m) at states (k, n), whatever the limits."""
        return np.asarray(self._system.holding_input - self._centred(states) @ self._gains[step].T)

    def excess(self, states: Array, inputs: Array, step: int) -> Array:
        """What these inputs (k, m) cost over the optimal ones, whatever the limits."""
        lq, apart = self._problem, inputs - self.inputs(step, states)
        curvature = lq.R + lq.B.T @ self._costs_to_go[step + 1] @ lq.B
        return np.asarray(np.sum(apart @ curvature * apart, axis=1))

    @cached_property
    def law(self) -> FeedbackLaw:
        system, size = self._system, self._problem.observable_count
        gains = self._gains[:, :, :size]
        constants = self._gains[:, :, size:].sum(axis=2)
        offsets = system.holding_input - constants + gains @ self._at_target[:size]
        factors = self._model.expressions[:size]
        return FeedbackLaw.scheduled(system, factors, np.dstack([-gains, offsets]))

    def trajectory(self, start: Array, step: int = 0) -> tuple[Array, Array, Array]:
        """States (k + 1, n), inputs (k, m) and step costs of the Riccati solution from `step`."""
        system, lq, gains = self._system, self._problem, self._gains[step:]
        z, v = np.empty((len(gains) + 1, len(lq.A))), np.empty((len(gains), system.m))
        z[0] = self._centred(start)
        for k, K in enumerate(gains):
            v[k] = -K @ z[k]
            z[k + 1] = lq.A @ z[k] + lq.B @ v[k]
        costs = ((z[:-1] @ lq.Q) * z[:-1]).sum(1) + ((2 * z[:-1] @ lq.S + v @ lq.R) * v).sum(1)
        states = system.wrapped(z[:, : system.n] + system.target)
        costs[-1] += system.terminal_costs(states[-1])
        return states, v + system.holding_input, costs

    @cached_property
    def _costs_to_go(self) -> Array:
        """P for each step, and for the horizon."""
        system, size = self._system, len(self._P)
        if system.steps * size**2 > _MOST_KEPT:
            raise InputError(
                f"{system.steps:,} steps of {size} observables are too many to keep a value for "
                "each. Use fewer steps."
            )
        matrices = np.empty((system.steps + 1, size, size))
        matrices[-1] = np.pad(system.Qf, (0, size - system.n))
        with np.errstate(all="ignore"):
            for step in reversed(range(system.steps)):
                matrices[step] = self._noisy.backward_step(matrices[step + 1])[1]
        return matrices

    def _centred(self, x: Array) -> Array:
        lq = self._problem
        z = (self._model.lift(x) - self._at_target)[..., : lq.observable_count]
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

    def _clear_from(self, z: Array, step: int) -> Mask:
        """By following each state to the horizon."""
        lq, (low, high) = self._problem, self._room.T
        clear, length = np.ones(len(z), dtype=bool), max(1, _CHUNK // z.size)
        for first in range(step, len(self._gains), length):
            inputs, states = [], []
            for K in self._gains[first : first + length]:
                inputs.append(-z @ K.T)
                states.append(z := z @ lq.A.T + inputs[-1] @ lq.B.T)
            values = np.dstack([inputs, np.array(states)[..., : self._system.n]])
            clear &= ((values >= low) & (values <= high)).all(axis=(0, 2))
        return clear

    def _clear_of_limits(self, z: Array) -> Mask:
        """From step 0, by matrices that all starts share."""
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
