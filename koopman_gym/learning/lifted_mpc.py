"""MPC on a lifted model, as a policy whose memory is its last plan.

The lifted states are eliminated from the problem, so the QP's size does not depend on the lifting:

    minimise  v'Hv / 2 + g'v   over the horizon's inputs v, within their limits.

A linear model has one H, and g = G d. A bilinear one is linearised along the last plan, for one
Gauss-Newton iteration a step, and for several in an episode's first.
"""

from functools import cached_property
from typing import Any

import casadi
import numpy as np
import scipy.linalg

from koopman_gym.learning.lifted_model import CentredModel
from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.values import Array

_SOLVED = 1e-4  # Of an input's scale: a smaller error does not show in the cost.
_FIRST_ITERATIONS = 10
_LINE_SEARCH = (1.0, 0.5, 0.2, 0.05)
_NEARLY_LINEAR = 0.003  # The products' share of the inputs' effect, below which they are left out


class LiftedMPC:
    """A plan ends with the cost d'Pd. `failures` counts the QPs that were not solved, after which
    it follows its last plan."""

    def __init__(self, model: CentredModel, horizon: int, P: Array) -> None:
        self.model, self.horizon, self.failures, self._P = model, horizon, 0, P
        system = model.system
        limits = (system.limits.T - system.holding_input) / system.scales.inputs
        self._low, self._high = np.tile(limits, horizon)
        size = len(self._low)
        with np.errstate(all="ignore"):
            form = self._quadratic_form(np.eye(len(model.A)), None)
        self._H, self._G = form[-size:, -size:], form[-size:, :-size]
        self._gain = _solved(self._H, self._G)

    def first_memory(self) -> Array | None:
        return None

    def step(self, plan: Array | None, x: Any) -> tuple[Array, Array]:
        model, m, d = self.model, self.model.system.m, self.model.observe(x)
        warm = np.zeros(len(self._H)) if plan is None else np.concatenate([plan[m:], plan[-m:]])
        with np.errstate(all="ignore"):
            if model.N is None or self._is_nearly_linear(d):
                found = self._minimum(self._H, self._G @ d, -self._gain @ d)
            else:
                found = self._improved(d, warm, _FIRST_ITERATIONS if plan is None else 1)
        self.failures += found is None
        plan = warm if found is None else found
        return plan, model.inputs(plan[:m])

    def _is_nearly_linear(self, d: Array) -> bool:
        N, B = self.model.N, self.model.B
        assert N is not None
        products = np.linalg.norm(N @ d, axis=1)
        return bool(
            np.abs(d).max() < 1 and (products < _NEARLY_LINEAR * np.linalg.norm(B, axis=0)).all()
        )

    def _improved(self, d: Array, plan: Array, iterations: int) -> Array | None:
        for iteration in range(iterations):
            form = self._quadratic_form(d[:, None], plan)
            H, g = form[1:, 1:], form[1:, 0] - form[1:, 1:] @ plan
            if (best := self._minimum(H, g, -_solved(H, g))) is None:
                return plan if iteration else None
            trials = plan + np.outer(_LINE_SEARCH, best - plan)
            costs = np.nan_to_num(self._costs(d, trials), nan=np.inf)
            if not costs.min() < form[0, 0]:
                break
            plan = trials[costs.argmin()]
        return plan

    def _quadratic_form(self, first: Array, plan: Array | None) -> Array:
        """The cost's matrix, on the columns of `first` (p, k) and then the inputs.

        With a `plan`, the one column follows it, and the inputs count from it.
        """
        model, (p, k), m = self.model, first.shape, self.model.system.m
        paths = np.zeros((self.horizon + 1, p, k + len(self._low)))
        inputs = np.eye(len(self._low), paths.shape[2], k).reshape(self.horizon, m, -1)
        paths[0, :, :k] = first
        if plan is not None:
            assert model.N is not None
            inputs[:, :, 0] = v = plan.reshape(-1, m)
            transitions, pushes = model.A + np.tensordot(v, model.N, axes=1), v @ model.B.T
        for step in range(self.horizon):
            now, after, known = paths[step], paths[step + 1], k + step * m
            after[:, :known] = (model.A if plan is None else transitions[step]) @ now[:, :known]
            after[:, known : known + m] = model.B
            if plan is not None:
                after[:, 0] += pushes[step]
                after[:, known : known + m] += (model.N @ now[:, 0]).T
        errors = model.C @ paths
        w = np.concatenate([errors[:-1], errors[1:], inputs], axis=1)
        weighted = (model.weights @ w).reshape(-1, w.shape[2])
        form = w.reshape(weighted.shape).T @ weighted + paths[-1].T @ self._P @ paths[-1]
        return np.asarray((form + form.T) / 2)

    def _costs(self, d: Array, plans: Array) -> Array:
        """Of each row of plans, on the bilinear model."""
        model = self.model
        v = plans.reshape(len(plans), self.horizon, -1).swapaxes(0, 1)
        factors, pushes = np.insert(v, 0, 1, axis=2)[:, :, None], v @ model.B.T
        paths = np.tile(d, (self.horizon + 1, len(plans), 1))
        for step in range(self.horizon):
            parts = (paths[step] @ self._stacked).reshape(len(plans), -1, len(d))
            paths[step + 1] = (factors[step] @ parts)[:, 0] + pushes[step]
        errors = paths @ model.C.T
        w = np.concatenate([errors[:-1], errors[1:], v], axis=2)
        terminal = np.sum(paths[-1] @ self._P * paths[-1], axis=1)
        return np.asarray(np.sum(w @ model.weights * w, axis=(0, 2)) + terminal)

    @cached_property
    def _stacked(self) -> Array:
        assert self.model.N is not None
        return np.vstack([self.model.A, *self.model.N]).T

    def _minimum(self, H: Array, g: Array, unlimited: Array) -> Array | None:
        if not np.isfinite(unlimited).all():
            return None
        if ((self._low <= unlimited) & (unlimited <= self._high)).all():
            return unlimited
        scale = H.diagonal().min()  # The solver's tolerances are absolute.
        v = self._solver(H / scale, g / scale, self._low, self._high)
        # At the minimum, a step down the gradient that keeps within the limits goes nowhere.
        moved = np.clip(v - (H @ v + g) / H.diagonal(), self._low, self._high)
        return v if (np.abs(moved - v) <= _SOLVED).all() else None

    @cached_property
    def _solver(self) -> "_BoxQP":
        return _BoxQP(len(self._H))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solver"}


class _BoxQP:
    """DAQP, a dense active-set solver, on arrays in place: CasADi's own take long to convert."""

    def __init__(self, size: int) -> None:
        with casadi_guard():
            shapes = {"h": casadi.Sparsity.dense(size, size), "a": casadi.Sparsity(0, size)}
            self._function = casadi.conic("qp", "daqp", shapes, {"error_on_fail": False})

    def __call__(self, H: Array, g: Array, low: Array, high: Array) -> Array:
        given = {"h": H.ravel(), "g": g.copy(), "lbx": low.copy(), "ubx": high.copy()}
        function, v = self._function, np.zeros(len(g))
        with casadi_guard():
            buffer, solve = function.buffer()
            for name, array in given.items():
                buffer.set_arg(function.index_in(name), memoryview(array))  # type: ignore[arg-type]
            buffer.set_res(function.index_out("x"), memoryview(v))  # type: ignore[arg-type]
            solve()
        return v


def _solved(H: Array, g: Array) -> Array:
    """NaN if H is not positive definite, as after a model's prediction blows up."""
    _, solution, failure = scipy.linalg.lapack.dposv(H, g)
    return np.full(g.shape, np.nan) if failure else np.asarray(solution)
