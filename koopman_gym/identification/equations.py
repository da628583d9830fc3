"""What a model says of its plant. This is all that it takes to make a System of one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from koopman_gym.expressions.formatting import format_sum
from koopman_gym.identification.angles import Angle
from koopman_gym.identification.terms import Lags
from koopman_gym.systems.observer import Observer
from koopman_gym.values import Array


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ModelEquations(ABC):
    """Attributes: `notes` says what is doubtful about the fit, and what to try. `ranges` has
    (low, high) in the data for each state and then each input. The `observer` estimates the
    latest states, and the earlier ones that a step reads, from noisy samples. The states in
    `angles` were unwrapped."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    dt: float
    discrete: bool
    ranges: Array | None = None
    episode_steps: int = 0
    observer: Observer | None = None
    notes: tuple[str, ...] = ()
    angles: tuple[Angle, ...] = ()

    @property
    @abstractmethod
    def all_equations(self) -> dict[str, dict[str, float]]:
        """`equations`, and then `hidden`."""

    @property
    def equations(self) -> dict[str, dict[str, float]]:
        """For each state, the coefficient of each term of its derivative (or next value)."""
        return {x: terms for x, terms in self.all_equations.items() if x in self.states}

    @property
    def hidden(self) -> dict[str, dict[str, float]]:
        """Like `equations`, for any states that are not measured. Each is a lagged input."""
        return {x: terms for x, terms in self.all_equations.items() if x not in self.states}

    @property
    def lags(self) -> Lags:
        return Lags(outputs=1, inputs=0, lead=False)

    def expression(self, term: str) -> str:
        """A term of `equations`, as a factor that the parser reads once its lags have names."""
        return term

    @property
    def periodic_states(self) -> tuple[str, ...]:
        """The angles that a System can wrap: those in radians, on which nothing else depends."""
        return ()

    @property
    def system_caveat(self) -> str:
        """How the System differs from the model that was tested, if it does."""
        return ""

    def with_hidden(self, rows: Array) -> Array:
        """From a row for each measured state and each input: those, and between them one for each
        hidden state, which is that of its input."""
        return np.vstack([rows[: len(self.all_equations)], rows[len(self.states) :]])

    def __str__(self) -> str:
        lines, mark = [], "+" if self.discrete else "'"
        for state, terms in self.all_equations.items():
            # Terms in unlike units cannot be compared, so each is formatted alone.
            parts = [format_sum([value], [name], 6) for name, value in terms.items()]
            lines.append(f"{state}{mark} = {' + '.join(parts).replace('+ -', '- ') or 0}")
        return "\n".join(lines)
