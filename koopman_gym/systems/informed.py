"""The plant as an informed controller has it: every state is seen, and every draw is known."""

from koopman_gym.expressions.formatting import format_expression
from koopman_gym.files.toml import blaming
from koopman_gym.systems.system import System


def informed_system(system: System) -> System:
    """The same task with no sensors, and with each drawn parameter as a further state.

    Such a state stays put, costs nothing, starts in its range and has its nominal value for a
    target. So one System steps, plans and estimates for every draw, and nothing compiles twice.
    """
    return system.derived(_with_parameters_as_states) if system.vary else system.nominal


def _with_parameters_as_states(system: System) -> System:
    plain, variation = system.nominal.plain_definition(evaluated=True), system.variation
    equations, extra = variation.equations, len(variation.names)

    def padded(weight: list[list[float]]) -> list[list[float]]:
        size = len(weight) + extra
        return [row + [0.0] * extra for row in weight] + [[0.0] * size] * extra

    sides = zip(system.states, system.bounds.tolist(), system.angle, strict=True)
    plain |= {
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
    with blaming("vary"):
        return System(**plain)
