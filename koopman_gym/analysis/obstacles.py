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

from koopman_gym.koopman.algebra import INTRACTABLE, Algebra
from koopman_gym.koopman.observables import sample_states
from koopman_gym.koopman.sizes import fastest_rate, growth_rates, typical_sizes
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_MAX_STATES = 30
_SEARCHES = 40
_SHOWN = 4

# With each state in its scale and each equation in its typical size:
_SEARCH_TOLERANCE = 1e-13  # As near round-off as the search can get.
_ISOLATED = 1e-5  # A weaker slope may be that of a curve of fixed points.
_SETTLED = 1e-9  # The longest Newton step that may be left; a coordinate this small is zero.
_SAME_DIGITS = 6  # Far coarser than _SETTLED, so that one point is never counted twice.

_ATTRACTS = 1e-9  # Of the fastest rate. A slower decay may be a centre's round-off.


@dataclass(frozen=True)
class Obstacle:
    reason: str
    proven: bool


def find_obstacle(system: System, size: int) -> Obstacle:
    """`size` is how far the search for a subspace went."""
    points = fixed_points(system) if system.n <= _MAX_STATES else []
    shown = ", ".join(f"({', '.join(f'{v:.4g}' for v in point)})" for point in points[:_SHOWN])
    has_several = len(points) > 1
    several = f"It has several fixed points, among them {shown}"
    never = "No finite Koopman-invariant subspace holds the state."
    if (degree := _scalar_degree(system)) > 1:
        growth = f"The equation has degree {degree}, so each new observable has a higher degree."
        reason = f"{never} {several}. {growth}" if has_several else f"{never} {growth}"
        return Obstacle(reason, proven=True)
    if has_several and _is_continuous(system) and any(_attracts(system, x) for x in points):
        attracts = "and one attracts; in a linear model it would attract them all"
        return Obstacle(f"{never} {several}, {attracts}.", proven=True)
    reason = f"A Koopman-invariant subspace that holds the state was not found up to size {size}."
    if has_several:
        reason += (
            f" {several}: the usual obstacle, as a linear model has only one isolated fixed point."
        )
    return Obstacle(reason, proven=False)


def fixed_points(system: System) -> list[Array]:
    """The isolated fixed points with u = 0 that a search near the starts finds, nearest first."""
    u, shift = np.zeros(system.m), system.discrete * np.eye(system.n)
    middle, scales = system.starts.middle, system.scales.states
    guesses = middle + 2 * (sample_states(system, _SEARCHES) - middle)

    def motion(x: Array) -> Array:
        return system.f(x, u) - x @ shift

    sizes = typical_sizes(system, motion)

    def residual(y: Array) -> Array:
        return motion(y * scales) / sizes

    def slope(y: Array) -> Array:
        return (_jacobian(system, y * scales) - shift) * scales / sizes[:, None]

    found: list[Array] = []
    for guess in (np.zeros(system.n), system.target, *guesses):
        with np.errstate(all="ignore"):
            y = scipy.optimize.root(residual, guess / scales, jac=slope, tol=_SEARCH_TOLERANCE).x
            if not (np.isfinite(slope(y)).all() and np.isfinite(residual(y)).all()):
                continue
        weakest = np.linalg.svd(slope(y), compute_uv=False)[-1]
        settled = weakest > _ISOLATED and np.linalg.norm(residual(y)) < _SETTLED * weakest
        if settled and not any(np.allclose(y, point, atol=0.1**_SAME_DIGITS) for point in found):
            found.append(np.where(np.abs(y) < _SETTLED, 0.0, y))
    found.sort(key=lambda y: round(float(np.linalg.norm(y)), _SAME_DIGITS))
    return [y * scales for y in found]


def _jacobian(system: System, x: Array) -> Array:
    return system.derived(SymbolicModel).jacobians(x, np.zeros(system.m))[0]


def _attracts(system: System, point: Array) -> bool:
    slope = _jacobian(system, point)
    growth = growth_rates(np.linalg.eigvals(slope), system.discrete)
    return bool(growth.max() < -_ATTRACTS * fastest_rate(slope))


def _is_continuous(system: System) -> bool:
    """Whether the equations are defined on the whole space, with no pole, root or jump."""
    powers = (power for f in system.expressions for power in f.atoms(sympy.Pow))
    calls = {call.func.__name__ for f in system.expressions for call in f.atoms(sympy.Function)}
    whole = all(p.base.is_Number or (p.exp.is_Integer and p.exp > 0) for p in powers)
    return whole and not calls & {"tan", "log", "asin", "acos", "atan2", "wrap"}


def _scalar_degree(system: System) -> int:
    """The degree of a one-state polynomial equation; otherwise 0."""
    if system.n > 1:
        return 0
    no_input = dict.fromkeys(system.input_symbols, sympy.Integer(0))
    try:
        unforced = system.expressions[0].xreplace(no_input)
        terms = Algebra(system.state_symbols, 20_000).terms(unforced)
    except INTRACTABLE:
        return 0
    factors = [factor for monomial in terms for factor in monomial]
    if any(generator or power < 0 or power.denominator != 1 for generator, power in factors):
        return 0
    return int(max((power for _, power in factors), default=0))
