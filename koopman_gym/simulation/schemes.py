"""One-step methods for y' = f(y): each is a table, and one function that walks such tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

Vector = Any  # A NumPy array or a CasADi column
Path = Callable[[float], Vector]  # From a share of the step to y there
Rows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class RungeKutta:
    """Row i of `stages` builds stage i + 1 from the slopes before it."""

    stages: Rows
    result: tuple[float, ...]
    error: tuple[float, ...] = ()
    dense: Rows = ()

    def step(self, f: Callable[[Vector], Vector], y: Vector, h: Any) -> tuple[Vector, Vector]:
        """The next y, and an estimate of its error."""
        slopes = self._slopes(f, y, h)
        return y + h * _combination(self.result, slopes), h * _combination(self.error, slopes)

    def path(self, f: Callable[[Vector], Vector], y: Vector, h: Any) -> Path:
        slopes = self._slopes(f, y, h)
        return _path(y, [h * _combination(row, slopes) for row in (self.result, *self.dense)])

    def _slopes(self, f: Callable[[Vector], Vector], y: Vector, h: Any) -> list[Vector]:
        slopes = [f(y)]
        for row in self.stages:
            slopes.append(f(y + h * _combination(row, slopes)))
        return slopes


@dataclass(frozen=True)
class Rosenbrock:
    """A linearly implicit method, for stiff equations. With J the Jacobian of f at y,

        (I / (gamma h) - J) k_i = f(y + sum of stages_ij k_j) + sum of couplings_ij k_j / h.

    The last increment k completes the result, and is also its error estimate.
    """

    gamma: float
    stages: Rows
    couplings: Rows
    dense: Rows

    def step(
        self, f: Callable[[Vector], Vector], y: Vector, h: Any, solve: Callable[[Vector], Vector]
    ) -> tuple[Vector, Vector]:
        """The next y, and an estimate of its error. `solve` inverts the matrix above."""
        increments = self._increments(f, y, h, solve)
        return y + _combination(self.stages[-1], increments) + increments[-1], increments[-1]

    def path(
        self, f: Callable[[Vector], Vector], y: Vector, h: Any, solve: Callable[[Vector], Vector]
    ) -> Path:
        increments = self._increments(f, y, h, solve)
        return _path(
            y, [_combination(row, increments) for row in ((*self.stages[-1], 1.0), *self.dense)]
        )

    def _increments(
        self, f: Callable[[Vector], Vector], y: Vector, h: Any, solve: Callable[[Vector], Vector]
    ) -> list[Vector]:
        increments = [solve(f(y))]
        for row, couplings in zip(self.stages, self.couplings, strict=True):
            stage = y + _combination(row, increments)
            increments.append(solve(f(stage) + _combination(couplings, increments) * (1 / h)))
        return increments


def _path(y: Vector, terms: Sequence[Vector]) -> Path:
    """Dense output in Hairer's form: y + s (t0 + (1 - s) (t1 + s (t2 + (1 - s) t3)))."""

    def at(s: float) -> Vector:
        return y + _combination([s, s * (1 - s), s * s * (1 - s), (s * (1 - s)) ** 2], terms)

    return at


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
    dense=(
        (349 / 384, 0.0, -500 / 1113, -125 / 192, 2187 / 6784, -11 / 84),
        (-157 / 192, 0.0, 1000 / 1113, 125 / 96, -2187 / 3392, 11 / 42, -1.0),
        (
            -12715105075 / 11282082432,
            0.0,
            87487479700 / 32700410799,
            -10690763975 / 1880347072,
            701980252875 / 199316789632,
            -1453857185 / 822651844,
            69997945 / 29380423,
        ),
    ),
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
    dense=(
        (
            10.12623508344586,
            -7.487995877610167,
            -34.80091861555747,
            -7.992771707568823,
            1.025137723295662,
        ),
        (
            -0.6762803392801253,
            6.087714651680015,
            16.43084320892478,
            24.76722511418386,
            -6.594389125716872,
        ),
    ),
)
