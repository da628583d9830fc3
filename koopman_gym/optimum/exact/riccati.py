"""The exact optimum, where the input enters a Koopman-invariant subspace linearly.

The lifted problem is then the plant's own, and the finite-horizon Riccati recursion solves it:
J = z0' P z0. That ignores limits, so it holds only for starts whose trajectory touches none.
Under noise, J is the expected cost, and a trajectory here is the expected one.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from koopman_gym.compiler.traced import FUNCTIONS, Number
from koopman_gym.errors import InputError
from koopman_gym.expressions.codegen import as_function
from koopman_gym.koopman.closure import closure_under_noise
from koopman_gym.koopman.linear_quadratic import is_exact, lifted
from koopman_gym.koopman.model import KoopmanModel
from koopman_gym.optimum.exact.responses import CHUNK, Responses
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

_MOST_KEPT = 1 << 27  # Numbers in the cost-to-go matrices of all steps


def has_exact_optimum(system: System) -> bool:
    model = system.derived(closure_under_noise).model
    return model is not None and is_exact(model)


def exact_costs(system: System, states: Array, step: int = 0) -> tuple[Array, Mask]:
    """`ExactOptimum.costs` for any plant. Without an exact optimum, they hold for no state."""
    if has_exact_optimum(system):
        return system.derived(ExactOptimum).costs(states, step)
    return np.full(len(states), np.nan), np.zeros(len(states), dtype=bool)


def weight_ahead(system: System, step: int) -> float:
    """Of the value after this step. After the last one, that is the step's own terminal cost."""
    return 1.0 if step + 1 == system.steps else system._discount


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
            for to_go, (K, P) in enumerate(self._recursion(), 1):
                self._gains[-to_go], self._P = K, P
        self._responses = Responses(system, self._problem, self._gains)

    def costs(self, starts: Array, step: int = 0) -> tuple[Array, Mask]:
        """The Riccati cost from each state at this step, and whether its trajectory keeps clear of
        every limit."""
        P = self._costs_to_go[step] if step else self._P
        costs, clear = np.empty(len(starts)), np.empty(len(starts), dtype=bool)
        chunk = max(1, CHUNK // len(self._P))
        with np.errstate(all="ignore"):
            for first in range(0, len(starts), chunk):
                z = self._centred(starts[first : first + chunk])
                costs[first : first + chunk] = np.maximum(np.einsum("ij,ij->i", z @ P, z), 0)
                clear[first : first + chunk] = self._responses.keep_clear(z, step)
        return costs, clear & np.isfinite(costs)

    def inputs(self, step: int, states: Array) -> Array:
        """The optimal inputs (k, m) at states (k, n), whatever the limits."""
        return np.asarray(self._system.holding_input - self._centred(states) @ self._gains[step].T)

    def excess(self, states: Array, inputs: Array, step: int) -> Array:
        """What these inputs (k, m) cost over the optimal ones, whatever the limits."""
        apart = inputs - self.inputs(step, states)
        return np.asarray(np.sum(apart @ self._curvature(step) * apart, axis=1))

    def error_weight(self, step: int) -> Array:
        """(n, n): acting on a state that is off by e, where it enters linearly, costs e' this e."""
        gain = self._gains[step, :, : self._system.n]
        return np.asarray(gain.T @ self._curvature(step) @ gain)

    @property
    def state_motion(self) -> Array:
        """(n, n): how the next state follows from the states that enter only linearly."""
        return self._noisy.A[: self._system.n, : self._system.n]

    def traced_step(self, x: Sequence[Number], u: Sequence[Number]) -> list[Number]:
        """The next state by the lifted model, before its kick."""
        system, lq, size = self._system, self._noisy, self._noisy.observable_count
        lift = as_function(self._model.expressions[:size], system.state_symbols, FUNCTIONS)
        z = [*np.array(lift(x), dtype=object) - self._at_target[:size], *[1.0] * lq.has_constant]
        v = np.array(u, dtype=object) - system.holding_input
        motion = np.hstack([lq.A, lq.B])[: system.n]
        return list(system.target + motion @ np.array([*z, *v], dtype=object))

    @cached_property
    def law(self) -> FeedbackLaw:
        system, size = self._system, self._problem.observable_count
        gains = self._gains[:, :, :size]
        constants = self._gains[:, :, size:].sum(axis=2)
        offsets = system.holding_input - constants + gains @ self._at_target[:size]
        factors = self._model.expressions[:size]
        return FeedbackLaw.scheduled(system, factors, np.dstack([-gains, offsets]))

    def path(self, start: Array, step: int = 0) -> tuple[Array, Array]:
        """States (k + 1, n) and inputs (k, m) from `step` on, whatever the limits."""
        system, z = self._system, self._centred(start)
        responses = np.concatenate(list(self._responses.blocks(z[:, None], step)))[..., 0]
        inputs, reached = np.hsplit(responses, [system.m])
        states = np.vstack([z[: system.n], reached])
        return system.wrapped(states + system.target), inputs + system.holding_input

    def _recursion(self) -> Iterator[tuple[Array, Array]]:
        system = self._system
        return self._noisy.riccati_recursion(system.steps, system.Qf, system._discount)

    def _curvature(self, step: int) -> Array:
        lq, ahead = self._problem, weight_ahead(self._system, step) * self._costs_to_go[step + 1]
        return np.asarray(lq.R + lq.B.T @ ahead @ lq.B)

    @cached_property
    def _costs_to_go(self) -> list[Array]:
        """P for each step, and for the horizon."""
        system, size = self._system, len(self._P)
        if system.steps * size**2 > _MOST_KEPT:
            raise InputError(
                f"{system.steps:,} steps of {size} observables are too many to keep a value for "
                "each. Use fewer steps."
            )
        with np.errstate(all="ignore"):
            matrices = [P for _, P in self._recursion()]
        return [*reversed(matrices), np.pad(system.Qf, (0, size - system.n))]

    def _centred(self, x: Array) -> Array:
        lq = self._problem
        z = (self._model.lift(x) - self._at_target)[..., : lq.observable_count]
        return np.insert(z, z.shape[-1], 1.0, axis=-1) if lq.has_constant else z
