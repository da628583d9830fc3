"""A step as a formula: a map's own equations, or the solution of a flow's lifted linear model."""

import numpy as np
import sympy

from koopman_gym.expressions.functions import Expr, exact, quadratic_form
from koopman_gym.koopman.closure import find_closure
from koopman_gym.koopman.linear_quadratic import LinearQuadratic, is_exact, lifted
from koopman_gym.koopman.sizes import lifted_scales
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_MAX_VARIABLES = 16  # The formula grows with the square of this; the equations may be sparse.
_MAX_COEFFICIENT = 1e4  # In scales. Larger terms could cancel, and take the accuracy with them.
_NUDGE = 1e-4  # In scales, for derivatives by central differences
_SAME = 1e-5  # Far above the relative error of those


def closed_form_step(system: System) -> list[Expr] | None:
    """The next state and then the step's cost, in the state and the input; or None."""
    if system.discrete:
        return [*system.expressions, system.error_cost + system.input_cost]
    if system.n + system.m > _MAX_VARIABLES or _eigenvalues_vary(system):
        return None
    model = find_closure(system, _MAX_VARIABLES - system.m).model
    if model is not None and not is_exact(model) and system.m:
        # A held input is a state that stays put, and with it the subspace may close after all.
        formula = closed_form_step(_with_inputs_as_states(system))
        return formula and [*formula[: system.n], formula[-1]]
    if model is None or not is_exact(model) or len(model.K) + system.m > _MAX_VARIABLES:
        return None
    with np.errstate(all="ignore"):
        lq = lifted(model).sampled(system.dt)
        size, constant = lq.observable_count, [sympy.Integer(1)] * lq.has_constant
        at_target = np.pad(model.lift(system.target)[:size], (0, len(constant)))
        centre = np.append(at_target, system.holding_input)
        scales = lifted_scales(system, model.lift, size)
        scaled_centre = centre / np.append(lq.sizes(scales), scales.inputs)
        coefficients = np.vstack([*_coefficients(lq.scaled(scales), system.n), scaled_centre])
    if not np.abs(coefficients).max() < _MAX_COEFFICIENT:
        return None
    motion, weight = _coefficients(lq, system.n)
    variables = [*model.expressions[:size], *constant, *system.input_symbols]
    offsets = [variable - exact(value) for variable, value in zip(variables, centre, strict=True)]
    states = [
        sympy.Add(exact(target), *(exact(a) * z for a, z in zip(row, offsets, strict=True)))
        for target, row in zip(system.target, motion, strict=True)
    ]
    return [*states, quadratic_form(weight, variables, centre)]


def _eigenvalues_vary(system: System) -> bool:
    """Whether the Jacobian J has other eigenvalues at another state and input.

    A subspace closes where the equations are nonlinear only in states that they do not feed back
    into, in some linear coordinates. J is then block triangular, with constant blocks on its
    diagonal. Other plants hardly ever close, and a search takes far longer to find that out than a
    Taylor step takes to build.
    """
    n, scales = system.n, system.scales
    sizes = np.append(scales.states, scales.inputs)
    offsets = np.random.default_rng(0).random((2, 1, len(sizes))) * sizes
    points = np.append(system.target, system.holding_input) + offsets
    nudges, f = _NUDGE * np.diag(sizes)[:n], system.plant.equations.evaluate
    with np.errstate(all="ignore"):
        J = (f(points + nudges) - f(points - nudges)) / scales.states
        # The characteristic polynomial is well conditioned this far from its roots.
        first, second = np.linalg.slogdet(np.eye(n) - J / (2 * np.abs(J).sum(axis=1).max()))[1]
        return bool(abs(first - second) > _SAME)


def _coefficients(lq: LinearQuadratic, n: int) -> tuple[Array, Array]:
    """The matrices on (z, v) that give the next state and the step's cost."""
    return np.hstack([lq.A, lq.B])[:n], np.block([[lq.Q, lq.S], [lq.S.T, lq.R]])


def _with_inputs_as_states(system: System) -> System:
    n, plain = system.n, system.plain_definition(evaluated=True)
    usual_inputs = system.holding_input[:, None] + np.outer(system.scales.inputs, [-1, 1])
    return System(
        {**system.equation_texts, **dict.fromkeys(system.inputs, "0")},
        parameters=system.parameters,
        start=np.vstack([system.start, usual_inputs]),
        target=np.append(system.target, system.holding_input),
        dt=system.dt,
        Q=np.pad(system.Q, (0, system.m)) + np.pad(system.R, (n, 0)),
        **{key: plain[key] for key in ("definitions", "angle", "terms") if key in plain},
    )
