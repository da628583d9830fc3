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
from koopman_gym.koopman.observables import parse_observable
from koopman_gym.koopman.sizes import typical_sizes, without_round_off
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.values import Array, finite_array, vector


class LinearAgent(FeedbackAgent):
    """An agent that calls `set_gain` in `__init__`. It prints as its law.

    Attributes: `gain`, K of shape (m, p), and `observables`, the names of y.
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
            observables: y, as text or as SymPy expressions by name; the states by default.
            holding_input: The System's by default.
        """
        system = self.system
        names = system.states if observables is None else tuple(observables)
        if isinstance(observables, Mapping):
            expressions = list(observables.values())
        else:
            expressions = [parse_observable(system, name, "An observable") for name in names]
        gain = finite_array(gain, "The gain")
        if gain.shape != (system.m, len(names)):
            raise InputError(
                f"The gain must have shape {(system.m, len(names))}, a row an input and a column "
                f"an observable; got {gain.shape}."
            )
        if holding_input is None:
            holding_input = system.holding_input
        gain.flags.writeable = False  # The law below would not follow a change.
        self.gain, self.observables = gain, names

        lift = ArrayFunction(expressions, system.state_symbols)
        offsets = vector(holding_input, system.inputs, "holding_input") + gain @ lift(system.target)
        sizes = np.append(typical_sizes(system, lift), 1.0)
        self._shown = without_round_off(np.column_stack([-gain, offsets]), sizes)
        inputs = [
            sympy.Add(*(sympy.Float(-k) * y for k, y in zip(row, expressions, strict=True)), offset)
            for row, offset in zip(gain.tolist(), offsets.tolist(), strict=True)
        ]
        self.law = FeedbackLaw.from_expressions(system, inputs)

    def details(self) -> dict[str, Any]:
        return {"law": str(self).replace("\n", "; ")}

    def __str__(self) -> str:
        return "\n".join(
            f"{name} = {format_sum(row, [*self.observables, '1'])}"
            for name, row in zip(self.system.inputs, self._shown, strict=True)
        )
