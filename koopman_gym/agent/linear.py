"""Feedback that is linear in observables: u = holding_input - K (y(x) - y(target))."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike

from koopman_gym.agent.interface import FeedbackAgent
from koopman_gym.errors import InputError
from koopman_gym.expressions.codegen import ArrayFunction
from koopman_gym.expressions.formatting import format_sum
from koopman_gym.expressions.functions import Expr
from koopman_gym.koopman.observables import parse_in_readings
from koopman_gym.koopman.sizes import typical_sizes, without_round_off
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.systems.system import System
from koopman_gym.values import Array, finite_array, vector


class LinearAgent(FeedbackAgent):
    """An agent that calls `set_gain` in `__init__`. It prints as its law.

    Attributes: `gain`, K of shape (m, p) in the first step, and `observables`, the names of y.
    """

    gain: Array
    observables: tuple[str, ...]

    def set_gain(
        self,
        gain: ArrayLike,
        observables: Sequence[str] | Mapping[str, Expr] | None = None,
        holding_input: ArrayLike | None = None,
    ) -> None:
        """Follow u = holding_input - gain (y(x) - y(target)).

        Args:
            gain: (m, p). One more column multiplies the constant 1. A stack (steps, m, p) gives a
                gain for each step since `reset`, and is then repeated.
            observables: y, as text or as SymPy expressions by name; the states by default. On a
                plant with sensors, their readings stand for the states.
            holding_input: The System's by default.
        """
        system = self.system
        names = system.readings if observables is None else tuple(observables)
        if isinstance(observables, Mapping):
            expressions = list(observables.values())
        else:
            expressions = [parse_in_readings(system, name, "An observable") for name in names]
        gains, constants = _split(finite_array(gain, "The gain"), system.m, len(names))
        if holding_input is None:
            holding_input = system.holding_input
        gains.flags.writeable = False  # The law below would not follow a change.
        self.gain, self.observables, self._varies = gains[0], names, len(gains) > 1

        system.sensors.check_covers(expressions, "The law")
        of_readings = ArrayFunction(expressions, system.sensors.symbols)

        def lift(states: ArrayLike) -> Array:
            return of_readings(system.sensors.read(np.asarray(states)))

        offsets = vector(holding_input, system.inputs, "holding_input") - constants
        laws = np.dstack([-gains, offsets + gains @ lift(system.target)])
        self._shown = without_round_off(laws[0], np.append(typical_sizes(system, lift), 1.0))
        # An angle's error is the same whichever turn the agent is told of.
        factors = [y.xreplace(system.cost.reported) for y in expressions]
        self.law = (FeedbackLaw.scheduled if self._varies else _constant)(system, factors, laws)

    def details(self) -> dict[str, Any]:
        law = str(self).replace("\n", "; ")
        return {"law": f"{law}, in the first step" if self._varies else law}

    def __str__(self) -> str:
        return "\n".join(
            f"{name} = {format_sum(row, [*self.observables, '1'])}"
            for name, row in zip(self.system.inputs, self._shown, strict=True)
        )


def _split(gain: Array, m: int, p: int) -> tuple[Array, Array]:
    """The gains (steps, m, p) on the observables, and (steps, m) on the constant."""
    if (
        gain.ndim not in (2, 3)
        or gain.shape[-2:] not in ((m, p), (m, p + 1))
        or (gain.ndim == 3 and not len(gain))
    ):
        raise InputError(
            f"The gain must have shape {(m, p)}, a row an input and a column an observable; got "
            f"{gain.shape}."
        )
    gains = gain if gain.ndim == 3 else gain[None]
    return gains[:, :, :p], gains[:, :, p:].sum(axis=2)


def _constant(system: System, factors: list[Expr], laws: Array) -> FeedbackLaw:
    inputs = [
        sympy.Add(*(sympy.Float(k) * y for k, y in zip(row, [*factors, 1], strict=True)))
        for row in laws[0].tolist()
    ]
    return FeedbackLaw.from_expressions(system, inputs)
