"""A step as a formula: a map's own equations, or the solution of a flow's lifted linear model."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy

from koopman_gym.compiler import traced
from koopman_gym.compiler.traced import Number
from koopman_gym.expressions import codegen
from koopman_gym.expressions.functions import Expr
from koopman_gym.koopman.closure import find_closure
from koopman_gym.koopman.linear_quadratic import LinearQuadratic, is_exact, lifted
from koopman_gym.koopman.model import KoopmanModel
from koopman_gym.koopman.sizes import lifted_scales
from koopman_gym.simulation.series import Numbers
from koopman_gym.simulation.taylor import MOST_COEFFICIENTS
from koopman_gym.systems.system import System
from koopman_gym.values import Array

# From a state and an input, one after the other, to the next state and then the step's cost
Formula = Callable[[Numbers], Numbers]

_FEW_VARIABLES = 16  # A lifted model may have this many, or twice as many as the plant.
_MAX_COEFFICIENT = 1e4  # In scales. Larger terms could cancel, and take the accuracy with them.
_NUDGE = 1e-4  # In scales, for derivatives by central differences
_SAME = 1e-5  # Far above the relative error of those


def closed_form_step(system: System) -> Formula | None:
    """It works on traced numbers."""
    if system.discrete:
        return _traceable(system, [*system.expressions, system.error_cost + system.input_cost])
    n, m = system.n, system.m
    if n * (n + m) > MOST_COEFFICIENTS or _eigenvalues_vary(system):
        return None
    most_observables = max(_FEW_VARIABLES, 2 * (n + m)) - m
    model = find_closure(system, most_observables).model
    if model is None or len(model.K) > most_observables:
        return None
    if is_exact(model):
        return _lifted_step(system, model)
    # A held input is a state that stays put, and with it the subspace may close after all.
    formula = closed_form_step(_with_inputs_as_states(system)) if m else None
    if formula is None:
        return None

    def without_inputs(point: Numbers) -> Numbers:
        *reached, cost = formula(point)
        return [*reached[:n], cost]

    return without_inputs


def _lifted_step(system: System, model: KoopmanModel) -> Formula | None:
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
    weight = np.triu(weight) + np.triu(weight, 1)
    if np.count_nonzero(motion) + np.count_nonzero(weight) > MOST_COEFFICIENTS:
        return None
    variables = _traceable(system, [*model.expressions[:size], *constant, *system.input_symbols])

    def step(point: Numbers) -> Numbers:
        pairs = zip(variables(point), centre.tolist(), strict=True)
        offsets = [value - middle for value, middle in pairs]
        rows = zip(system.target.tolist(), motion, strict=True)
        cost = sum(z * _dot(row, offsets) for z, row in zip(offsets, weight, strict=True))
        return [*(target + _dot(row, offsets) for target, row in rows), cost]

    return step


def _dot(row: Array, values: Numbers) -> Number:
    return sum(row.item(i) * values[i] for i in np.flatnonzero(row).tolist())


def _traceable(system: System, expressions: Sequence[Expr]) -> Callable[[Numbers], Numbers]:
    """The expressions as a function of traced numbers: the state, and then the input."""
    symbols = system.state_symbols + system.input_symbols
    return codegen.as_function(expressions, symbols, traced.FUNCTIONS)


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
