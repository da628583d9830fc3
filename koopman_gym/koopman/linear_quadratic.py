"""Linear-quadratic problems on observables, centred on the target.

    z' (or z+) = A z + B v,      cost (rate) = z'Qz + 2 z'Sv + v'Rv

with z = y(x) - y(target) and v = u - holding_input. Feedback is v = -K z.

Sampling and the Riccati recursion never weigh one entry against another in unlike units, so they
are as accurate on badly scaled matrices as on well scaled ones.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from koopman_gym.koopman.model import KoopmanModel
from koopman_gym.koopman.sizes import fastest_rate, in_sizes
from koopman_gym.systems.scales import Scales
from koopman_gym.values import Array

_MOST_DOUBLINGS = 1000  # 2 to this power is still a float.


@dataclass(frozen=True, eq=False)
class LinearQuadratic:
    """A (p, p), B (p, m), Q (p, p), R (m, m), S (p, m)."""

    A: Array
    B: Array
    Q: Array
    R: Array
    S: Array
    discrete: bool

    @classmethod
    def on_state(cls, A: Array, B: Array, Q: Array, R: Array, discrete: bool) -> "LinearQuadratic":
        """The problem in which Q weighs the first observables, which are the state."""
        return cls(A, B, np.pad(Q, (0, len(A) - len(Q))), R, np.zeros(B.shape), discrete)

    def scaled(self, scales: Scales) -> "LinearQuadratic":
        """The same problem with each observable, each input and the cost divided by its scale."""
        z, v = scales.states, scales.inputs
        return replace(
            self,
            A=in_sizes(self.A, z),
            B=self.B * v / z[:, None],
            Q=self.Q * np.outer(z, z) / scales.cost,
            R=self.R * np.outer(v, v) / scales.cost,
            S=self.S * np.outer(z, v) / scales.cost,
        )

    def sampled(self, dt: float) -> "LinearQuadratic":
        """The exact problem for an input held for dt.

        With (z, v)' = F (z, v) and cost rate W, a step is exp(F dt) and costs the integral of
        exp(F't) W exp(Ft). Both are summed as series over a short time, which is then doubled.
        """
        if self.discrete:
            return self
        p, m = self.B.shape
        F = np.block([[self.A, self.B], [np.zeros((m, p + m))]]) * dt
        W = np.block([[self.Q, self.S], [self.S.T, self.R]]) * dt
        stiffness = fastest_rate(F) if np.isfinite(F).all() else 0.0
        doublings = int(min(np.ceil(np.log2(max(2 * stiffness, 1.0))), _MOST_DOUBLINGS))
        F, W = F / 2.0**doublings, W / 2.0**doublings
        step = _series(np.eye(p + m), lambda term, k: term @ F / k)
        W = _series(W, lambda term, k: (F.T @ term + term @ F) / (k + 1))
        for _ in range(doublings):
            W, step = W + step.T @ W @ step, step @ step
        W = (W + W.T) / 2
        return replace(
            self,
            A=step[:p, :p],
            B=step[:p, p:],
            Q=W[:p, :p],
            R=W[p:, p:],
            S=W[:p, p:],
            discrete=True,
        )

    def backward_step(self, P: Array) -> tuple[Array, Array]:
        """The gain, and the cost-to-go matrix, one step before the cost-to-go z'Pz."""
        PB = P @ self.B
        curvature, slope = self.R + self.B.T @ PB, PB.T @ self.A + self.S.T
        # With a unit diagonal, the inputs' units do not choose the pivots.
        units = np.sqrt(np.abs(curvature.diagonal()))[:, None]
        K = np.asarray(np.linalg.solve(curvature / units / units.T, slope / units) / units, float)
        closed, SK = self.A - self.B @ K, self.S @ K
        P = self.Q - SK - SK.T + K.T @ self.R @ K + closed.T @ P @ closed
        return K, (P + P.T) / 2

    def riccati_recursion(self, steps: int) -> Iterator[tuple[Array, Array]]:
        """(K, P) with 1, 2, ..., `steps` steps to go."""
        P = np.zeros_like(self.A)
        for _ in range(steps):
            K, P = self.backward_step(P)
            yield K, P


def _series(first: Array, following: Callable[[Array, int], Array]) -> Array:
    """The sum of terms, the kth `following(the one before, k)`, until no entry changes."""
    total = term = first
    for k in itertools.count(1):
        term = following(term, k)
        total, before = total + term, total
        if np.array_equal(total, before) or not np.isfinite(total).all():
            break
    return total


def lifted(model: KoopmanModel) -> LinearQuadratic:
    """The problem on the model's observables, less the constant, which is zero once centred.

    It is the plant's own problem if the input enters linearly. Otherwise the products of z and v
    are dropped.
    """
    system = model.system
    size = len(model.observables) - (model.observables[-1] == "1")
    A = model.K + np.tensordot(system.holding_input, model.N, axes=1)
    B = model.B + (model.N @ model.lift(system.target)).T
    return LinearQuadratic.on_state(A[:size, :size], B[:size], system.Q, system.R, system.discrete)
