"""The plant as an informed controller has it: every state is seen, and every draw is known."""

from typing import Any

import numpy as np

from koopman_gym.expressions.formatting import format_expression
from koopman_gym.expressions.functions import exact
from koopman_gym.files.toml import blaming
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_NUDGE = 1e-4  # In scales, for derivatives by central differences


def informed_system(system: System) -> System:
    """The same task with no sensors, and with each drawn parameter as a further state.

    Such a state stays put, costs nothing, starts in its range and has its nominal value for a
    target. So one System steps, plans and estimates for every draw, and nothing compiles twice.
    """
    return system.derived(_with_parameters_as_states) if system.vary else system.nominal


def informed_states(states: Array, drawn: Array) -> Array:
    """(k, n + q), from states (k, n) and draws (k, q) or (q,)."""
    return np.hstack([states, np.broadcast_to(drawn, (len(states), drawn.shape[-1]))])


def with_parameters_as_loads(system: System) -> System:
    """The `informed_system` in which a draw only adds to the nominal equations what it does at
    the target, to first order."""
    informed, variation = informed_system(system), system.variation
    nudges = np.diag(_NUDGE * informed.scales.states)[system.n :]
    ahead, behind = (
        informed.f(informed.target + s * nudges, system.holding_input) for s in (1, -1)
    )
    slopes = (ahead - behind).T / (2 * nudges.sum(axis=1))
    offsets = [p - exact(p0) for p, p0 in zip(variation.symbols, variation.nominal, strict=True)]
    equations = dict(informed.equation_texts)
    for name, nominal, row in zip(system.states, system.expressions, slopes, strict=False):
        load = sum(exact(slope) * offset for slope, offset in zip(row, offsets, strict=True))
        equations[name] = format_expression(nominal + load)
    keywords = _informed_keywords(system)
    keywords["equations"] = equations
    return System(**keywords)


def _with_parameters_as_states(system: System) -> System:
    with blaming("vary"):
        return System(**_informed_keywords(system))


def _informed_keywords(system: System) -> dict[str, Any]:
    plain, variation = system.nominal.plain_definition(evaluated=True), system.variation
    equations, extra = variation.equations, len(variation.names)

    def padded(weight: list[list[float]]) -> list[list[float]]:
        size = len(weight) + extra
        return [row + [0.0] * extra for row in weight] + [[0.0] * size] * extra

    sides = zip(system.states, system.bounds.tolist(), system.angle, strict=True)
    return plain | {
        "equations": dict(equations.texts),
        "parameters": dict(equations.parameters),
        "start": plain["start"] | dict(system.vary),
        "target": [*system.target.tolist(), *variation.nominal.tolist()],
        # All of them, as the cost of a crash follows from the bounds.
        "bounds": {name: bounds for name, bounds, is_angle in sides if not is_angle},
        "Q": padded(system.Q.tolist()),
        "Qf": padded(system.Qf.tolist()),
        "terms": {
            name: {"error": format_expression(term.error), "weight": term.weight}
            for name, term in system.terms.items()
        },
        "observer": None,
        "note": system.note,
    }
