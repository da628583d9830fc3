"""Linear-quadratic problems on observables, centred on the target.

    z' (or z+) = A z + B v,      cost (rate) = z'Qz + 2 z'Sv + v'Rv

with z = y(x) - y(target) and v = u - holding_input. Feedback is v = -K z. Where the plant cannot
rest at its target for free (it has a clock, or noise), z ends with the constant 1.

Sampling and the Riccati recursion never weigh one entry against another in unlike units, so they
are as accurate on badly scaled matrices as on well scaled ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from koopman_gym.koopman.model import KoopmanModel
from koopman_gym.koopman.series import sum_series
from koopman_gym.koopman.sizes import fastest_rate, in_sizes
from koopman_gym.systems.scales import Scales
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

if TYPE_CHECKING:
    from koopman_gym.koopman.kicks import LiftedKicks

_MOST_DOUBLINGS = 1000  # 2 to this power is still a float.


@dataclass(frozen=True, eq=False)
class LinearQuadratic:
    """A (p, p), B (p, m), Q (p, p), R (m, m), S (p, m).

    `references` (p,) marks the entries of z that depend on no state that an input reaches.
    `kicks` act on z after each step; A and B are without them.
    """

    A: Array
    B: Array
    Q: Array
    R: Array
    S: Array
    discrete: bool
    references: Mask | None = None
    has_constant: bool = False
    kicks: "LiftedKicks | None" = None

    @classmethod
    def on_state(cls, A: Array, B: Array, Q: Array, R: Array, discrete: bool) -> "LinearQuadratic":
        """The problem in which Q weighs the first observables, which are the state."""
        return cls(A, B, np.pad(Q, (0, len(A) - len(Q))), R, np.zeros(B.shape), discrete)

    @property
    def observable_count(self) -> int:
        return len(self.A) - self.has_constant

    def without_constant(self) -> "LinearQuadratic":
        p = self.observable_count
        references = None if self.references is None else self.references[:p]
        blocks = (self.A[:p, :p], self.B[:p], self.Q[:p, :p], self.R, self.S[:p])
        return LinearQuadratic(*blocks, self.discrete, references)

    def sizes(self, scales: Scales) -> Array:
        """Of the entries of z."""
        return np.append(scales.states, [1.0] * self.has_constant)

    def scaled(self, scales: Scales) -> "LinearQuadratic":
        """The same problem with each observable, each input and the cost divided by its scale."""
        z, v = self.sizes(scales), scales.inputs
        return replace(
            self,
            A=in_sizes(self.A, z),
            B=self.B * v / z[:, None],
            Q=self.Q * np.outer(z, z) / scales.cost,
            R=self.R * np.outer(v, v) / scales.cost,
            S=self.S * np.outer(z, v) / scales.cost,
            kicks=None,
        )

    def on_average(self) -> "LinearQuadratic":
        """The sampled problem on the expected z: the stochastic Koopman operator.

        It has the same gains as the noisy problem, if that `is_exact`.
        """
        if self.kicks is None:
            return self
        mean = self.kicks.mean
        return replace(self, A=mean @ self.A, B=mean @ self.B, kicks=None)

    def sampled(self, dt: float) -> "LinearQuadratic":
        """The exact problem for an input held for dt.

        With (z, v)' = F (z, v) and cost rate W, a step is exp(F dt) and costs the integral of
        exp(F't) W exp(Ft). Both are sum_series as series over a short time, which is then doubled.
        """
        if self.discrete:
            return self
        p, m = self.B.shape
        F = np.block([[self.A, self.B], [np.zeros((m, p + m))]]) * dt
        W = np.block([[self.Q, self.S], [self.S.T, self.R]]) * dt
        stiffness = fastest_rate(F) if np.isfinite(F).all() else 0.0
        doublings = int(min(np.ceil(np.log2(max(2 * stiffness, 1.0))), _MOST_DOUBLINGS))
        F, W = F / 2.0**doublings, W / 2.0**doublings
        step = sum_series(np.eye(p + m), lambda term, k: term @ F / k)
        W = sum_series(W, lambda term, k: (F.T @ term + term @ F) / (k + 1))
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
        """The gain, and the expected cost-to-go matrix, one step before the cost-to-go z'Pz."""
        if self.kicks is not None:
            P = self.kicks.expected(P)
        PB = P @ self.B
        curvature, slope = self.R + self.B.T @ PB, PB.T @ self.A + self.S.T
        # With a unit diagonal, the inputs' units do not choose the pivots.
        units = np.sqrt(np.abs(curvature.diagonal()))[:, None]
        K = np.asarray(np.linalg.solve(curvature / units / units.T, slope / units) / units, float)
        closed, SK = self.A - self.B @ K, self.S @ K
        P = self.Q - SK - SK.T + K.T @ self.R @ K + closed.T @ P @ closed
        return K, (P + P.T) / 2

    def riccati_recursion(
        self, steps: int, Qf: Array | None = None, discount: float = 1.0
    ) -> Iterator[tuple[Array, Array]]:
        """(K, P) with 1, 2, ..., `steps` steps to go. Qf weighs the first entries of z."""
        P = np.zeros_like(self.A) if Qf is None else np.pad(Qf, (0, len(self.A) - len(Qf)))
        for _ in range(steps):
            K, P = self.backward_step(P)
            yield K, P
            P = discount * P


def problem_of(
    system: System,
    A: Array,
    B: Array,
    drift: Array,
    term_slopes: Array,
    references: Mask,
    kicks: "LiftedKicks | None" = None,
) -> LinearQuadratic:
    """The System's cost on z' (or z+) = A z + B v + drift, where z begins with the state.

    `term_slopes` (terms, p + m) says how the terms' weighted errors change with z and v.
    """
    p = len(A)
    A = np.block([[A, drift[:, None]], [np.zeros(p), float(system.discrete)]])
    plain = LinearQuadratic.on_state(
        A, np.pad(B, ((0, 1), (0, 0))), system.Q, system.R, system.discrete
    )
    at_target = system.term_errors(system.target, system.holding_input)
    by_z, by_v = np.column_stack([term_slopes[:, :p], at_target]), term_slopes[:, p:]
    problem = replace(
        plain,
        Q=plain.Q + by_z.T @ by_z,
        R=plain.R + by_v.T @ by_v,
        S=by_z.T @ by_v,
        references=np.append(references, True),
        has_constant=True,
        kicks=kicks,
    )
    return problem.without_constant() if system.rests and kicks is None else problem


def lifted(model: KoopmanModel, term_slopes: Array | None = None) -> LinearQuadratic:
    """The problem on the model's observables, centred. It is the plant's own if `is_exact`.

    Otherwise the products of z and v are dropped, and errors outside the subspace are linearised:
    `term_slopes` (terms, n + m) are their derivatives, and they are left out if it is None.
    """
    system, hold = model.system, model.system.holding_input
    size, at_target = (
        len(model.observables) - (model.observables[-1] == "1"),
        model.lift(system.target),
    )
    A = model.K + np.tensordot(hold, model.N, axes=1)
    B = model.B + (model.N @ at_target).T
    drift = A @ at_target + model.B @ hold - system.discrete * at_target
    slopes = np.zeros((len(system.terms), size + system.m))
    if model.term_weights is not None:
        slopes = np.delete(model.term_weights, range(size, len(A)), axis=1)
    elif term_slopes is not None:
        slopes[:, : system.n], slopes[:, size:] = np.hsplit(term_slopes, [system.n])
    reached = {system.state_symbols[i] for i in np.flatnonzero(~system.references)}
    references = np.array([reached.isdisjoint(y.free_symbols) for y in model.expressions[:size]])
    kicks = model.kicks and model.kicks.centred(at_target)
    return problem_of(system, A[:size, :size], B[:size], drift[:size], slopes, references, kicks)


def is_exact(model: KoopmanModel) -> bool:
    """Whether the lifted problem is the plant's own: linear in the input, quadratic in cost, and
    with kicks, if it has any, whose spread no input changes."""
    system = model.system
    weighs_an_angle = system.Q[system.angle].any() or system.Qf[system.angle].any()
    has_all_errors = model.term_weights is not None or not system.terms
    if model.input_kind != "linear" or not has_all_errors or weighs_an_angle:
        return False
    return model.kicks is None or not model.kicks.spread_depends_on_input(model.K, model.B)
