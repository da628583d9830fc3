"""Claims about the Koopman operator, tested against the equations at many points, with u = 0."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi
import numpy as np
from scipy.integrate import solve_ivp

from koopman_gym.errors import InputError
from koopman_gym.koopman.carleman import Truncation
from koopman_gym.koopman.observables import parse_observable, sample_states
from koopman_gym.simulation.symbolic import CASADI_FUNCTIONS
from koopman_gym.systems.codegen import ArrayFunction, as_function
from koopman_gym.systems.system import System
from koopman_gym.systems.values import Array

_POINTS = 500
_HOLDS = 1e-8
_STARTS = 20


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
        if system.discrete:
            terms = phi(motion)
        else:
            x = casadi.SX.sym("x", system.n)
            (value,) = as_function([expression], system.state_symbols, CASADI_FUNCTIONS)(list(x.nz))
            gradient = casadi.Function("gradient", [x], [casadi.gradient(casadi.SX(value), x)])
            terms = gradient(points.T).full().T * motion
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
    eigenvalue = 0.0 if abs(eigenvalue) < 1e-13 else float(f"{eigenvalue:.12g}")
    return EigenfunctionCheck(str(function), residual < _HOLDS, eigenvalue, residual)


def free_motion(system: System, start: Array, steps: int) -> Array:
    """The next states (steps, n) with u = 0; NaN from where they leave the bounds."""
    u, states = np.zeros(system.m), np.full((steps, system.n), np.nan)

    def room(_: float, x: Array) -> float:
        return float(np.minimum(x - system.bounds[:, 0], system.bounds[:, 1] - x).min())

    if system.discrete:
        for k in range(steps):
            start = system.f(start, u)
            if not room(k, start) >= 0:
                break
            states[k] = start
    elif np.isfinite(system.f(start, u)).all():
        room.terminal = True  # type: ignore[attr-defined]
        times = system.dt * np.arange(1, steps + 1)
        path = solve_ivp(
            lambda _, x: np.nan_to_num(system.f(x, u)),
            (0, times[-1]),
            start,
            "LSODA",
            times,
            events=room,
            rtol=1e-10,
            atol=1e-12,
        )
        states[: len(path.t)] = np.transpose(path.y).reshape(-1, system.n)
    return states


def prediction_errors(truncations: Sequence[Truncation], horizons: Sequence[int]) -> Array:
    """For each truncation and horizon, the median over starts of |error| / (1 + |x|)."""
    system, picks = truncations[0].system, np.array(horizons) - 1
    starts = system.sample_starts(np.random.default_rng(0), _STARTS)
    truth = np.array([free_motion(system, start, max(horizons))[picks] for start in starts])
    inside = np.isfinite(truth).all(axis=-1)
    medians = np.full((len(truncations), len(horizons)), np.nan)
    for row, truncation in zip(medians, truncations, strict=True):
        with np.errstate(all="ignore"):
            miss = np.linalg.norm(
                truncation.predict(starts, max(horizons))[:, picks] - truth, axis=-1
            )
        errors = np.where(np.isnan(miss), np.inf, miss) / (1 + np.linalg.norm(truth, axis=-1))
        for k in np.flatnonzero(inside.any(axis=0)):
            row[k] = np.quantile(errors[inside[:, k], k], 0.5, method="lower")
    return medians
