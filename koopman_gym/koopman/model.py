"""A finite Koopman model: observables y(x), the state first, with

y' (or y+) = K y + B u + sum_j u_j N[j] y.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.expressions.codegen import ArrayFunction
from koopman_gym.expressions.formatting import format_expression, format_sum
from koopman_gym.expressions.functions import Expr
from koopman_gym.systems.exchange import state_space
from koopman_gym.systems.system import System
from koopman_gym.values import Array, last_axis

if TYPE_CHECKING:
    from koopman_gym.koopman.kicks import LiftedKicks

InputKind = Literal["linear", "bilinear", "nonlinear"]


@dataclass(frozen=True, eq=False)
class KoopmanModel:
    """Shapes, for p observables and m inputs: K (p, p), B (p, m), N (m, p, p).

    Where `input_kind` is "nonlinear", the input takes y out of the subspace, and B and N hold only
    the terms that stay inside. `term_weights` (terms, p + m) gives each cost term's error in y and
    u, up to a constant and times the root of its weight. It is None unless all lie in the subspace.
    Under noise, K is the motion between kicks, and a kick takes y to `kicks.mean @ y` on average.
    """

    system: System
    observables: tuple[str, ...]
    expressions: tuple[Expr, ...]
    K: Array
    B: Array
    N: Array
    input_kind: InputKind
    term_weights: Array | None = None
    kicks: "LiftedKicks | None" = None

    @cached_property
    def _evaluate(self) -> ArrayFunction:
        return ArrayFunction(self.expressions, self.system.state_symbols)

    def lift(self, x: ArrayLike) -> Array:
        """The observables (..., p) at states (..., n)."""
        return self._evaluate(last_axis(x, self.system.n, "x"))

    @property
    def definitions(self) -> dict[str, str]:
        """Each observable as a function of the state."""
        return dict(zip(self.observables, map(format_expression, self.expressions), strict=True))

    def to_control(self) -> Any:
        """(K, B) as a python-control StateSpace, whose outputs are the plant's states."""
        system = self.system
        if self.input_kind != "linear":
            warning = f"The input enters {self.input_kind}ly; a StateSpace keeps only K and B."
            warnings.warn(warning, stacklevel=2)
        outputs = system.n if self.observables[: system.n] == system.states else len(self.K)
        dt = system.dt if system.discrete else 0
        return state_space(self.K, self.B, self.observables, system.inputs, outputs, dt)

    def __str__(self) -> str:
        inputs = self.system.inputs
        factors = [f"({y})" if " " in y and y[0] != "(" else y for y in self.observables]
        names = [*self.observables, *inputs, *(f"{y}*{u}" for u in inputs for y in factors)]
        mark = "+" if self.system.discrete else "'"
        return "\n".join(
            f"{name if name.isidentifier() else f'({name})'}{mark} = {format_sum(row, names, 6)}"
            for name, row in zip(
                self.observables, np.hstack([self.K, self.B, *self.N]), strict=True
            )
        )

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_evaluate"}
