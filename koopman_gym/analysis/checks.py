"""Claims about the Koopman operator, tested against the equations at many points, with u = 0."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import casadi
import numpy as np
from scipy.integrate import LSODA

from koopman_gym.errors import InputError
from koopman_gym.expressions.codegen import ArrayFunction, as_function
from koopman_gym.expressions.functions import Expr
from koopman_gym.koopman.carleman import Truncation
from koopman_gym.koopman.observables import parse_observable, sample_states
from koopman_gym.koopman.sizes import in_sizes
from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.simulation.symbolic import CASADI_FUNCTIONS, SymbolicModel
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_POINTS = 500
_HOLDS = 1e-8
_STARTS = 20
_ROUND_OFF = 1e-13  # An eigenvalue within this share of its terms is zero.
_RELATIVE_ERROR = 1e-10  # Of the free motion, below that of any truncation worth telling apart.
_SCALED_ERROR = 1e-12  # The same where a state passes zero, in its scale.
_FIRST_SOLVER_STEPS = 1000  # A fast transient takes a few hundred; a pole takes for ever.
_SOLVER_STEPS_A_DT = 100  # On top of those: enough for about one oscillation in each dt.


@dataclass(frozen=True)
class EigenfunctionCheck:
    """`residual` is the largest relative miss of phi' = eigenvalue * phi over the points tried."""

    function: str
    holds: bool
    eigenvalue: float
    residual: float

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        if self.holds:
            return f"{self.function} is an eigenfunction, with eigenvalue {self.eigenvalue:.6g}."
        return (
            f"{self.function} is not an eigenfunction: the likeliest eigenvalue, "
            f"{self.eigenvalue:.6g}, leaves a relative residual of {self.residual:.2g}."
        )


def check_eigenfunction(system: System, function: object) -> EigenfunctionCheck:
    expression = parse_observable(system, function, "The eigenfunction")
    points, phi = sample_states(system, _POINTS), ArrayFunction([expression], system.state_symbols)
    motion = system.f(points, np.zeros(system.m))
    with np.errstate(all="ignore"):
        terms = phi(motion) if system.discrete else _gradients(system, expression, points) * motion
        values, images = phi(points)[:, 0], terms.sum(axis=1)
        size = np.abs(values)
        usable = np.isfinite(images) & (size > 1e-200) & (size < 1e200)
    if usable.sum() < _POINTS / 20:
        raise InputError(
            f"{function} is zero or undefined on nearly all of the box of starts. Check it, or "
            "move `start`."
        )
    values, images, terms = values[usable], images[usable], terms[usable]
    eigenvalue = float(np.median(images / values))
    # Where phi crosses zero, only round-off is left of both sides.
    scale = np.abs(terms).sum(axis=1) + np.abs(eigenvalue * values)
    scale += 1e-4 * np.median(scale) + 1e-300
    residual = float((np.abs(images - eigenvalue * values) / scale).max())
    rate = np.median(np.abs(terms).sum(axis=1) / np.abs(values))
    eigenvalue = 0.0 if abs(eigenvalue) <= _ROUND_OFF * rate else float(f"{eigenvalue:.12g}")
    return EigenfunctionCheck(str(function), residual < _HOLDS, eigenvalue, residual)


def _gradients(system: System, expression: Expr, points: Array) -> Array:
    with casadi_guard():
        x = casadi.SX.sym("x", system.n)
        (value,) = as_function([expression], system.state_symbols, CASADI_FUNCTIONS)(list(x.nz))
        gradient = casadi.Function("gradient", [x], [casadi.gradient(casadi.SX(value), x)])
        return np.asarray(gradient(points.T).full().T)


def free_motion(system: System, start: Array, steps: int) -> Array:
    """The next states (steps, n) with u = 0.

    They are NaN from where they leave the bounds or the equations' domain, or cannot be followed.
    An environment's step would not do: it clips u to the limits, wraps angles, and is less
    accurate than a truncation of high order.
    """
    states = np.full((steps, system.n), np.nan)
    path = _iterates(system, start) if system.discrete else _flow(system, start, steps)
    for k, state in enumerate(itertools.islice(path, steps)):
        states[k] = state
    return states


def _inside(system: System, x: Array) -> bool:
    return bool(((x >= system.bounds[:, 0]) & (x <= system.bounds[:, 1])).all())


def _iterates(system: System, x: Array) -> Iterator[Array]:
    while _inside(system, x := system.f(x, np.zeros(system.m))):
        yield x


def _flow(system: System, start: Array, steps: int) -> Iterator[Array]:
    """The state after each dt. The solver counts time in dt and states in their scales."""
    u, scales, defined = np.zeros(system.m), system.scales.states, True

    def rates(_: float, y: Array) -> Array:
        nonlocal defined
        slope = system.f(y * scales, u) * system.dt / scales
        defined = bool(np.isfinite(slope).all())
        return slope if defined else np.zeros(system.n)

    def jacobian(_: float, y: Array) -> Array:
        A = system.derived(SymbolicModel).jacobians(y * scales, u)[0]
        return np.nan_to_num(in_sizes(A, scales) * system.dt, posinf=0, neginf=0)

    solver = LSODA(
        rates, 0, start / scales, steps, rtol=_RELATIVE_ERROR, atol=_SCALED_ERROR, jac=jacobian
    )
    allowance = _FIRST_SOLVER_STEPS
    for k in range(1, steps + 1):
        allowance += _SOLVER_STEPS_A_DT
        while solver.t < k:
            lost = solver.status == "failed" or not (defined and _inside(system, solver.y * scales))
            if lost or allowance == 0:
                return
            with warnings.catch_warnings(action="ignore"):  # The status tells of a failure.
                solver.step()
            allowance -= 1
        state = solver.dense_output()(k) * scales
        if not (_inside(system, state) and np.isfinite(system.f(state, u)).all()):
            return
        yield state


def prediction_errors(truncations: Sequence[Truncation], horizons: Sequence[int]) -> Array:
    """For each truncation and horizon, the median over starts of |error| / (1 + |x - target|).

    Each state counts in its scale.
    """
    system, picks = truncations[0].system, np.array(horizons) - 1
    starts = system.sample_starts(np.random.default_rng(0), _STARTS)
    truth = np.array([free_motion(system, start, max(horizons))[picks] for start in starts])
    inside = np.isfinite(truth).all(axis=-1)
    distances = np.linalg.norm((truth - system.target) / system.scales.states, axis=-1)
    medians = np.full((len(truncations), len(horizons)), np.nan)
    for row, truncation in zip(medians, truncations, strict=True):
        with np.errstate(all="ignore"):
            predicted = truncation.predict(starts, max(horizons))[:, picks]
            miss = np.linalg.norm((predicted - truth) / system.scales.states, axis=-1)
        errors = np.where(np.isnan(miss), np.inf, miss) / (1 + distances)
        for k in np.flatnonzero(inside.any(axis=0)):
            row[k] = np.quantile(errors[inside[:, k], k], 0.5, method="lower")
    return medians
