"""Linear-quadratic problems on observables, centred on the target.

    z' (or z+) = A z + B v,      cost (rate) = z'Qz + 2 z'Sv + v'Rv

with z = y(x) - y(target) and v = u - holding_input. Feedback is v = -K z.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from koopman_gym.koopman.model import KoopmanModel
from koopman_gym.systems.values import Array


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

    def sampled(self, dt: float) -> "LinearQuadratic":
        """The exact problem for an input held for dt (Van Loan's block exponential)."""
        if self.discrete:
            return self
        p, m = self.B.shape
        F = np.block([[self.A, self.B], [np.zeros((m, p + m))]])
        W = np.block([[self.Q, self.S], [self.S.T, self.R]])
        # The block holds exp(-F'h), which overflows if F is stiff: take a short h, then double it.
        doublings = int(np.ceil(np.log2(np.clip(np.linalg.norm(F, 1) * dt, 1.0, 1e300))))
        weight = max(float(np.abs(W).max()), 1e-300)
        block = np.block([[-F.T, W / weight], [np.zeros_like(F), F]]) * (dt / 2**doublings)
        exponential = scipy.linalg.expm(block)
        step = exponential[p + m :, p + m :]
        W = weight * step.T @ exponential[: p + m, p + m :]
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
        K = np.asarray(np.linalg.solve(self.R + self.B.T @ PB, PB.T @ self.A + self.S.T), float)
        closed, SK = self.A - self.B @ K, self.S @ K
        P = self.Q - SK - SK.T + K.T @ self.R @ K + closed.T @ P @ closed
        return K, (P + P.T) / 2

    def riccati_recursion(self, steps: int) -> Iterator[tuple[Array, Array]]:
        """(K, P) with 1, 2, ..., `steps` steps to go."""
        P = np.zeros_like(self.A)
        for _ in range(steps):
            K, P = self.backward_step(P)
            yield K, P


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
