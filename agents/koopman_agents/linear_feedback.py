"""Feedback that is linear in observables: u = holding_input - K (y(x) - y(target))."""

from collections.abc import Mapping, Sequence
from typing import Any

import control  # noqa: F401  Imported here, so that its second of loading is not timed as design.
import numpy as np
import sympy

from koopman_gym.agent.interface import FeedbackAgent
from koopman_gym.errors import InputError
from koopman_gym.expressions.codegen import ArrayFunction
from koopman_gym.expressions.formatting import format_sum
from koopman_gym.expressions.functions import Expr
from koopman_gym.koopman.sizes import typical_sizes, without_round_off
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.values import Array


class LinearFeedback(FeedbackAgent):
    """Attributes: `gain`, K of shape (m, p), and `observables`, the names of y."""

    gain: Array
    observables: tuple[str, ...]

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        if options.get("continuous", False) not in (True, False):
            raise InputError(f"continuous must be true or false, got {options['continuous']!r}.")

    def _adopt(
        self, gain: Array, observables: Sequence[str], expressions: Sequence[Expr], hold: Array
    ) -> None:
        system = self.system
        self.gain, self.observables = gain, tuple(observables)
        self.gain.flags.writeable = False  # The law below would not follow a change.
        lift = ArrayFunction(expressions, system.state_symbols)
        offsets = hold + gain @ lift(system.target)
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
