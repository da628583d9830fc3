"""Why a system has no finite Koopman-invariant subspace that holds the state.

Two reasons are proofs:

- One state and a polynomial of degree 2 or more: each image of x has a higher degree than the last.
- A fixed point that attracts, and a second fixed point. In a linear model, the points that converge
  to the first form a closed set. Its basin is open too, so it would be the whole space.

Several fixed points of other kinds nearly always prevent closure, but are no proof.
"""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
import sympy

from koopman_gym.koopman.algebra import Algebra, OutOfBudget
from koopman_gym.koopman.observables import sample_states
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems.system import System
from koopman_gym.systems.values import Array

_MAX_STATES = 30
_SEARCHES = 40
_SHOWN = 4


@dataclass(frozen=True)
class Obstacle:
    reason: str
    proven: bool


def find_obstacle(system: System, size: int) -> Obstacle:
    """`size` is how far the search for a subspace went."""
    points = fixed_points(system) if system.n <= _MAX_STATES else []
    shown = ", ".join(f"({', '.join(f'{v:.4g}' for v in point)})" for point in points[:_SHOWN])
    several = f"It has several fixed points, among them {shown}" * (len(points) > 1)
    never = "No finite Koopman-invariant subspace holds the state."
    if (degree := _scalar_degree(system)) > 1:
        growth = f"The equation has degree {degree}, so each new observable has a higher degree."
        return Obstacle(" ".join(filter(None, [never, several and f"{several}.", growth])), True)
    if several and _is_continuous(system) and any(_attracts(system, point) for point in points):
        return Obstacle(
            f"{never} {several}, and one attracts; in a linear model it would attract them all.",
            True,
        )
    unknown = f"A Koopman-invariant subspace that holds the state was not found up to size {size}."
    likely = f" {several}: the usual obstacle, as a linear model has only one isolated fixed point."
    return Obstacle(unknown + likely * bool(several), False)


def fixed_points(system: System) -> list[Array]:
    """The isolated fixed points with u = 0 that a search near the starts finds, nearest first."""
    u, shift = np.zeros(system.m), system.discrete * np.eye(system.n)
    middle = system.start.mean(axis=1)
    guesses = middle + 2 * (sample_states(system, _SEARCHES) - middle)
    found: list[Array] = []
    for guess in (np.zeros(system.n), system.target, *guesses):
        answer = scipy.optimize.root(
            lambda x: system.f(x, u) - shift @ x,
            guess,
            jac=lambda x: _jacobian(system, x) - shift,
            tol=1e-13,
        )
        slope = _jacobian(system, answer.x) - shift
        if not (np.isfinite(slope).all() and np.isfinite(answer.fun).all()):
            continue
        weakest = np.linalg.svd(slope, compute_uv=False)[-1]
        settled = weakest > 1e-5 and np.linalg.norm(answer.fun) < 1e-9 * weakest
        if settled and not any(np.allclose(answer.x, point, atol=1e-6) for point in found):
            found.append(np.where(np.abs(answer.x) < 1e-10, 0.0, answer.x))
    return sorted(found, key=lambda point: round(float(np.linalg.norm(point)), 6))


def _jacobian(system: System, x: Array) -> Array:
    return system.derived(SymbolicModel).jacobians(x, np.zeros(system.m))[0]


def _attracts(system: System, point: Array) -> bool:
    values = np.linalg.eigvals(_jacobian(system, point))
    return bool((np.abs(values) - 1 if system.discrete else values.real).max() < -1e-9)


def _is_continuous(system: System) -> bool:
    """Whether the equations are defined on the whole space, with no pole, root or jump."""
    powers = (power for f in system.expressions for power in f.atoms(sympy.Pow))
    calls = {call.func.__name__ for f in system.expressions for call in f.atoms(sympy.Function)}
    whole = all(p.base.is_Number or (p.exp.is_Integer and p.exp > 0) for p in powers)
    return whole and not calls & {"tan", "log", "asin", "acos", "atan2"}


def _scalar_degree(system: System) -> int:
    """The degree of a one-state polynomial equation; otherwise 0."""
    if system.n > 1:
        return 0
    unforced = system.expressions[0].xreplace(dict.fromkeys(system.input_symbols, sympy.Integer(0)))
    try:
        terms = Algebra(system.state_symbols, 20_000).terms(unforced)
    except (OutOfBudget, ArithmeticError, ValueError):
        return 0
    factors = [factor for monomial in terms for factor in monomial]
    if any(generator or power < 0 or power.denominator != 1 for generator, power in factors):
        return 0
    return int(max((power for _, power in factors), default=0))
