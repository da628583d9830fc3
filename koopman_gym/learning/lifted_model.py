"""A user's Koopman model, checked, and centred on the target in units of order one.

    given:    z+ = A z + B u + sum of u_j N_j z,    z = lift(x),    x = C z
    centred:  d+ = A d + B v + sum of v_j N_j d,    d = (z - lift(target)) / sizes

with v = (u - holding_input) / the inputs' scales. So the target is a fixed point however rough the
model is, and `drift` is what was left out to make it one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from koopman_gym import streams
from koopman_gym.adapters.torch_module import ModuleFunction, is_module, untracked
from koopman_gym.errors import InputError, brief
from koopman_gym.koopman.linear_quadratic import LinearQuadratic
from koopman_gym.simulation.symbolic import linearised
from koopman_gym.systems.system import System
from koopman_gym.values import Array, finite_array, real_array

MAX_OBSERVABLES = 1000

_PROBES = 40
_GIVES_BACK = 1e-3  # In scales. A network in single precision is well within this.
_CONSTANT = 1e-6  # What round-off in a fit leaves in the row of a constant
_CHAIN = 4  # Links through which a size reaches an observable that starts at rest
_PUSH = 0.1  # In scales of the inputs
_INVARIANT = 0.1  # Of a step
_STEP = 1e-3  # Of differences, in scales


@dataclass(frozen=True, eq=False)
class CentredModel:
    """A (p, p), B (p, m), N (m, p, p) or None. C (n, p) gives x - target, in the plant's units.

    `drift` is how far the given model moves from the target in a step, beside a typical step.
    """

    system: System
    lift: Callable[[Array], Any]
    centre: Array
    sizes: Array
    A: Array
    B: Array
    N: Array | None
    C: Array
    drift: float

    @classmethod
    def of(cls, system: System, lift: Any, A: Any, B: Any, N: Any, C: Any) -> "CentredModel":
        if not callable(lift):
            raise InputError(f"lift must be a function from a state to z, got {brief(lift)}.")
        lift = ModuleFunction(lift, batched=False) if is_module(lift) else lift
        states = np.vstack([system.target, _probes(system)])
        p, units, hold = len(_lifted(lift, states[0])), system.scales.inputs, system.holding_input
        z = np.array([_lifted(lift, x, p) for x in states])
        A, B, N, C = _matrices(system, p, A, B, N, C)
        _check_gives_back(system, states, z @ C.T)

        centre, moved = z[0], A @ z[0] + B @ hold
        if N is not None:
            moved += hold @ N.dot(centre)
            A, B = A + np.tensordot(hold, N, axes=1), B + N.dot(centre).T
        sizes, B = np.sqrt(np.mean((z - centre) ** 2, axis=0)), B * units
        # A constant stays at its centre, and would only pose as a mode that never decays.
        varies = (sizes > 0) | (np.abs(A.diagonal() - 1) > _CONSTANT)
        varies |= np.abs(A - np.eye(p)) @ sizes + np.abs(B).sum(axis=1) > _CONSTANT * np.abs(centre)
        A, B = A * np.outer(varies, varies), B * varies[:, None]
        for _ in range(_CHAIN):
            sizes = np.where(sizes > 0, sizes, np.abs(A) @ sizes + np.abs(B).sum(axis=1))
        sizes[sizes == 0] = 1
        ratios = np.outer(varies / sizes, sizes * varies)
        steps = (z - centre) @ (A - np.eye(p)).T @ C.T / system.scales.states
        drift = np.abs(C @ (moved - centre) / system.scales.states * ~system.references).max()
        return cls(
            system,
            lift,
            centre,
            sizes,
            A * ratios,
            B / sizes[:, None],
            None if N is None else N * ratios * units[:, None, None],
            C * sizes * varies,
            float(drift / (np.abs(steps).max(axis=1).mean() + 1e-300)),
        )

    def observe(self, x: Any) -> Array:
        """d, for an angle on any turn."""
        z = _lifted(self.lift, self.system.wrapped(np.array(x, dtype=float)), len(self.A))
        return (z - self.centre) / self.sizes

    def inputs(self, v: Array) -> Array:
        system = self.system
        return np.clip(system.holding_input + system.scales.inputs * v, *system.limits.T)

    @property
    def is_invariant(self) -> bool:
        """Whether a linear step leads to observables that agree with the state that it leads to."""
        system, now = self.system, np.array(list(map(self.observe, _probes(self.system))))
        pushes = streams.generator("lifted probes").uniform(-1, 1, (len(now), system.m))
        following = now @ self.A.T + _PUSH * pushes @ self.B.T
        try:
            again = np.array(list(map(self.observe, system.target + following @ self.C.T)))
        except InputError:  # The step leaves the lift's domain.
            return False
        misses, moves = (np.linalg.norm(following - d, axis=0) for d in (again, now))
        return bool(np.mean((misses / (moves + _CONSTANT)) ** 2) <= _INVARIANT**2)

    @cached_property
    def weights(self) -> Array:
        """A step costs w'Ww, for w = (x - target, the same after the step, v), in typical costs.

        Within a flow's step the state is taken to move in a straight line.
        """
        system, units = self.system, self.system.scales.inputs
        cost = system.derived(linearised).without_constant()  # Its A and B stay unseen.
        pairs, means = ([[1, 0], [0, 0]], [[1], [0]])
        mixed = np.array(pairs if system.discrete else [[1 / 3, 1 / 6], [1 / 6, 1 / 3]])
        S = np.kron(means if system.discrete else [[0.5], [0.5]], cost.S * units)
        W = np.block([[np.kron(mixed, cost.Q), S], [S.T, cost.R * np.outer(units, units)]])
        return np.asarray(W * system.step_duration / system.scales.cost)

    @property
    def problem(self) -> LinearQuadratic:
        """On d and v, without N."""
        return self._problem(self.A, self.B, self.C)

    @property
    def local_problem(self) -> LinearQuadratic:
        """On x - target and v: the model's linearisation at the target."""
        return self._problem(self.C @ self.A @ self._slopes, self.C @ self.B, np.eye(self.system.n))

    def is_held_by(self, gain: Array) -> bool:
        """Whether v = -gain d keeps that linearisation from growing."""
        closed = self.C @ (self.A - self.B @ gain) @ self._slopes
        return bool(np.abs(np.linalg.eigvals(closed)).max() <= 1 + _CONSTANT)

    @cached_property
    def _slopes(self) -> Array:
        """(p, n): of d at the target."""
        target, steps = self.system.target, _STEP * np.diag(self.system.scales.states)
        changes = [self.observe(target + h) - self.observe(target - h) for h in steps]
        return np.asarray(np.transpose(changes) / (2 * steps.diagonal()))

    def _problem(self, A: Array, B: Array, C: Array) -> LinearQuadratic:
        (p, m), n = B.shape, len(C)
        w = np.block([[C, np.zeros((n, m))], [C @ A, C @ B], [np.zeros((m, p)), np.eye(m)]])
        W = w.T @ self.weights @ w
        return LinearQuadratic(A, B, W[:p, :p], W[p:, p:], W[:p, p:], discrete=True)


def _probes(system: System) -> Array:
    return system.sample_starts(streams.generator("lifted probes"), _PROBES)


def _lifted(lift: Callable[[Array], Any], x: Array, p: int | None = None) -> Array:
    try:
        given = untracked(lift(x.copy()))
    except Exception as error:
        raise InputError(
            f"lift failed on one state, of shape {x.shape} ({type(error).__name__}: {error}). For "
            "a function of rows of states, pass lambda x: lift(x[None])."
        ) from error
    z = real_array(given, "What lift returns")
    if z.size not in z.shape or not 0 < z.size <= MAX_OBSERVABLES or p not in (None, z.size):
        count = f"1 to {MAX_OBSERVABLES:,}" if p is None else p
        raise InputError(f"lift must return {count} numbers for one state, got shape {z.shape}.")
    if not (is_finite := np.isfinite(z.ravel())).all():
        raise InputError(
            f"lift returns {z.flat[is_finite.argmin()]} in entry {is_finite.argmin()} at the state "
            f"{brief(x.tolist())}. It must be finite at the target and wherever the plant goes."
        )
    return z.ravel()


def _matrices(
    system: System, p: int, A: Any, B: Any, N: Any, C: Any
) -> tuple[Array, Array, Array | None, Array]:
    n, m = system.n, system.m

    def matrix(value: Any, name: str, *shape: int) -> Array:
        parts = list(map(untracked, value)) if isinstance(value, list | tuple) else untracked(value)
        array = finite_array(parts, name)
        # With one input or one state, that axis may be left out.
        if array.shape not in (shape, tuple(size for size in shape if size > 1)):
            hint = " Transpose it." * (array.shape == shape[::-1])
            raise InputError(
                f"{name} must have shape {shape}, for {p} observables from lift, {n} states and "
                f"{m} inputs; got {array.shape}.{hint}"
            )
        return array.reshape(shape)

    if C is None and p < n:
        raise InputError(f"lift returns {p} numbers, too few to hold the state's {n}.")
    return (
        matrix(A, "A", p, p),
        matrix(B, "B", p, m),
        None if N is None else matrix(N, "N", m, p, p),
        np.eye(n, p) if C is None else matrix(C, "C", n, p),
    )


def _check_gives_back(system: System, states: Array, decoded: Array) -> None:
    errors = np.abs(decoded - states) / system.scales.states
    if errors.max() > _GIVES_BACK:
        row, i = np.unravel_index(errors.argmax(), errors.shape)
        raise InputError(
            f"C lift(x) does not give the state back: for {system.states[i]} = "
            f"{states[row, i]:.6g} it gives {decoded[row, i]:.6g}. Begin z with the state, in the "
            "plant's units, or give the C for which x = C z."
        )
