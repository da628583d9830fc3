"""What a loop can be closed on: a reading, a definition or a cost term, with its set point."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from koopman_agents.arrays import Array
from koopman_gym import InputError, System, design
from koopman_gym.design import FeedbackLaw

_NUDGE = 1e-5  # In scales, for derivatives by central differences


@dataclass(frozen=True, eq=False)
class Signal:
    """`expression` is in the readings. `slopes` (n,) are by the states, at the target."""

    name: str
    expression: Any
    set_point: float
    is_angle: bool
    slopes: Array

    def __str__(self) -> str:
        follows = {self.name} < set(map(str, self.expression.free_symbols))
        return f"{self.name} at " + ("its reference" if follows else f"{self.set_point:.6g}")


def controlled_signals(system: System) -> list[Signal]:
    """Those that `pid` chooses among: moved by an input, and weighed or read by a sensor."""
    weighted = (system.Q.diagonal() > 0) | (system.Qf.diagonal() > 0)
    readings = system.readings if system.sensors.declared else np.array(system.states)[weighted]
    expressions = _expressions(system)
    names = [name for name in (*map(str, readings), *system.terms) if name in expressions]
    signals = [_signal(system, name, expressions[name]) for name in dict.fromkeys(names)]
    return [signal for signal in signals if signal.slopes[~system.references].any()]


def named_signal(system: System, name: object, label: str) -> Signal:
    expressions = _expressions(system)
    if str(name) in {*system.meanings, *system.terms} - expressions.keys():
        raise InputError(
            f"{label}: {name} cannot be worked out from the readings "
            f"({', '.join(system.readings)}). Choose one of those."
        )
    chosen = design.check_choice(name, label, expressions)
    return _signal(system, chosen, expressions[chosen])


def _expressions(system: System) -> dict[str, Any]:
    """By name, all that follows from the readings."""
    sensors = system.sensors
    readings = dict(zip(system.readings, sensors.symbols, strict=True))
    shown = zip(sensors.shown, sensors.symbols, strict=True)
    read = {system.state_symbols[i]: reading for i, reading in shown if i is not None}
    others = {name: system.meanings[name] for name in system.definitions}
    others |= {name: term.error for name, term in system.terms.items()}
    known = {
        name: expression.xreplace(read)
        for name, expression in others.items()
        if expression.free_symbols and expression.free_symbols <= read.keys()
    }
    for i in np.flatnonzero(~system.references & (system.Q.diagonal() > 0)).tolist():
        # A weight between a state and a reference, as in (x - r)^2, moves that state's set point.
        shares = zip(
            system.Q[i] * system.references / system.Q[i, i], system.state_symbols, strict=True
        )
        shift = sympy.Add(*(share * x for share, x in shares if share and x in read))
        if (own := read.get(system.state_symbols[i])) is not None:
            readings[own.name] = own + shift.xreplace(read)
    return known | readings


def _signal(system: System, name: str, expression: sympy.Expr) -> Signal:
    of_readings = FeedbackLaw.from_expressions(system, [expression] * system.m).function

    def values(states: Array) -> Array:
        return np.array([of_readings(y)[0] for y in system.sensors.read(states).tolist()])

    nudges = np.diag(_NUDGE * system.scales.states)
    changes = values(system.target + nudges) - values(system.target - nudges)
    shown = dict(zip(system.readings, system.sensors.shown, strict=True))
    is_term = name in system.terms and name not in shown
    return Signal(
        name,
        expression,
        set_point=0.0 if is_term else float(values(system.target[None])[0]),
        is_angle=(state := shown.get(name)) is not None and bool(system.angle[state]),
        slopes=np.nan_to_num(changes / (2 * nudges.diagonal()), posinf=0.0, neginf=0.0),
    )
