"""Linear MPC on a lifted predictor, as a policy whose memory is its last plan.

The states are eliminated from the problem, so the QP's size does not depend on the lifting:

    minimise  v'Hv / 2 + (G z)'v   over the horizon's inputs v, within their limits.

The solver's tolerances are absolute, so v counts in widths of each input's working range. A plan is
(horizon m, 2): those inputs, beside the multipliers of their limits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

from koopman_agents.arrays import Array
from koopman_agents.working_range import working_limits
from koopman_gym import System, design

_SOLVED = 1e-4  # Of an input's working range: a smaller error does not show in the cost.
_QUIET = {"print_iter": False, "print_header": False, "print_info": False, "error_on_fail": False}


@dataclass(frozen=True, eq=False)
class Predictor:
    """z+ = A z + B v, where z = lifting(x) - centre begins with the state less the target, and v is
    the input less the holding input. So the target is a fixed point however rough the fit."""

    lifting: Callable[[Array], Array]
    centre: Array
    A: Array
    B: Array


class LiftedMPC:
    """`failures` counts the QPs that were not solved, after which it follows its last plan."""

    def __init__(self, system: System, predictor: Predictor, horizon: int) -> None:
        self.predictor, self.horizon, self.failures = predictor, horizon, 0
        self._system = system
        self._units = np.diff(working_limits(system))[:, 0]
        self._H, self._G = _condensed(system, predictor, horizon, self._units)
        self._is_usable = bool(np.isfinite(self._H).all() and np.isfinite(self._G).all())
        limits = (system.limits - system.holding_input[:, None]).T / self._units
        self._low, self._high = np.tile(limits, horizon)
        self._solve = _qp_solver(self._H, self._G, self._low, self._high)

    def first_memory(self) -> Array:
        return np.zeros((len(self._H), 2))

    def step(self, plan: Array, x: ArrayLike) -> tuple[Array, list[float]]:
        system, m = self._system, self._system.m
        state = system.wrapped(np.asarray(x))
        z = self.predictor.lifting(state[None])[0] - self.predictor.centre
        plan = self._replanned(z, np.vstack([plan[m:], plan[-m:]]))
        u = system.holding_input + self._units * plan[:m, 0]
        return plan, np.clip(u, *system.limits.T).tolist()

    def _replanned(self, z: Array, warm: Array) -> Array:
        if self._is_usable and np.isfinite(z).all():
            # The active-set solver can stall on a stale set, so a cold start is the second try.
            for first in (warm, self.first_memory()):
                with design.casadi_guard():
                    plan: Array = self._solve(z, first).full()
                if self._is_optimal(plan[:, 0], self._G @ z):
                    return plan
        self.failures += 1
        return warm

    def _is_optimal(self, v: Array, g: Array) -> bool:
        """Whether a step down the gradient, kept within the limits, goes nowhere."""
        moved = np.clip(v - (self._H @ v + g) / self._H.diagonal(), self._low, self._high)
        return bool((np.abs(moved - v) <= _SOLVED).all())


def _qp_solver(H: Array, G: Array, low: Array, high: Array) -> Any:
    """A function from z and a first plan to the best plan."""
    size = len(H)
    with design.casadi_guard():
        solver = casadi.conic(
            "qp", "qrqp", {"h": casadi.Sparsity.dense(size, size)}, _QUIET | {"max_iter": 10 * size}
        )
        z, warm = casadi.MX.sym("z", G.shape[1]), casadi.MX.sym("warm", size, 2)
        answer = solver(
            h=H, g=casadi.DM(G) @ z, lbx=low, ubx=high, x0=warm[:, 0], lam_x0=warm[:, 1]
        )
        return casadi.Function("plan", [z, warm], [casadi.horzcat(answer["x"], answer["lam_x"])])


def _condensed(
    system: System, predictor: Predictor, horizon: int, units: Array
) -> tuple[Array, Array]:
    """H and G for inputs that count in `units`, with the least of H's diagonal made 1."""
    n, m, size = system.n, system.m, horizon * system.m
    cost = system.derived(design.linearise).without_constant()
    B, R, S = predictor.B * units, cost.R * np.outer(units, units), cost.S * units
    H, G = np.kron(np.eye(horizon), R), np.zeros((size, len(predictor.A)))
    free, forced = np.eye(n, len(predictor.A)), np.zeros((n, size))
    with np.errstate(all="ignore"):
        for step in range(horizon):
            inputs = slice(step * m, (step + 1) * m)
            H[inputs] += S.T @ forced
            H[:, inputs] += forced.T @ S
            G[inputs] += S.T @ free
            forced = np.hstack([free @ B, forced[:, :-m]])
            free = free @ predictor.A
            H, G = H + forced.T @ cost.Q @ forced, G + forced.T @ cost.Q @ free
        scale = H.diagonal().min()
        return (H + H.T) / (2 * scale), G / scale
