"""One-step methods for y' = f(y): each is a table, and one function that walks such tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

Vector = Any  # A NumPy array or a CasADi column
Rows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class RungeKutta:
    """Row i of `stages` builds stage i + 1 from the slopes before it."""

    stages: Rows
    result: tuple[float, ...]
    error: tuple[float, ...] = ()

    def step(self, f: Callable[[Vector], Vector], y: Vector, h: Any) -> tuple[Vector, Vector]:
        """The next y, and an estimate of its error."""
        slopes = [f(y)]
        for row in self.stages:
            slopes.append(f(y + h * _combination(row, slopes)))
        return y + h * _combination(self.result, slopes), h * _combination(self.error, slopes)


@dataclass(frozen=True)
class Rosenbrock:
    """A linearly implicit method, for stiff equations. With J the Jacobian of f at y,

        (I / (gamma h) - J) k_i = f(y + sum of stages_ij k_j) + sum of couplings_ij k_j / h.

    The last increment k completes the result, and is also its error estimate.
    """

    gamma: float
    stages: Rows
    couplings: Rows

    def step(
        self, f: Callable[[Vector], Vector], y: Vector, h: Any, solve: Callable[[Vector], Vector]
    ) -> tuple[Vector, Vector]:
        """The next y, and an estimate of its error. `solve` inverts the matrix above."""
        increments = [solve(f(y))]
        for row, couplings in zip(self.stages, self.couplings, strict=True):
            stage = y + _combination(row, increments)
            increments.append(solve(f(stage) + _combination(couplings, increments) * (1 / h)))
        return stage + increments[-1], increments[-1]


def _combination(weights: Sequence[float], vectors: Sequence[Vector]) -> Vector:
    return sum(weight * vector for weight, vector in zip(weights, vectors, strict=False) if weight)


CLASSICAL = RungeKutta(
    stages=((1 / 2,), (0.0, 1 / 2), (0.0, 0.0, 1.0)), result=(1 / 6, 1 / 3, 1 / 3, 1 / 6)
)

_FIFTH_ORDER = (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)
DORMAND_PRINCE = RungeKutta(
    stages=(
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        _FIFTH_ORDER,
    ),
    result=_FIFTH_ORDER,
    error=(71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
)

# Hairer and Wanner's method of order 4, which damps modes of any speed.
_FIFTH_STAGE = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
RODAS = Rosenbrock(
    gamma=0.25,
    stages=(
        (1.544,),
        (0.9466785280815826, 0.2557011698983284),
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        _FIFTH_STAGE,
        (*_FIFTH_STAGE, 1.0),
    ),
    couplings=(
        (-5.6688,),
        (-2.430093356833875, -0.2063599157091915),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
        (
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ),
    ),
)
