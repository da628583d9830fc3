"""One-step methods for y' = f(y): each is a table, and one function that walks such tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

Vector = Any  # A NumPy array, of floats or of traced numbers, or a CasADi column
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


Scheme = RungeKutta | Rosenbrock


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

# Prince and Dormand's RK8(7)13M (1981). Its error is that of its embedded result of order 7.
_EIGHTH_ORDER = (
    *(14005451 / 335480064, 0.0, 0.0, 0.0, 0.0, -59238493 / 1068277825, 181606767 / 758867731),
    *(561292985 / 797845732, -1041891430 / 1371343529, 760417239 / 1151165299),
    *(118820643 / 751138087, -528747749 / 2220607170, 1 / 4),
)
_SEVENTH_ORDER = (
    *(13451932 / 455176623, 0.0, 0.0, 0.0, 0.0, -808719846 / 976000145, 1757004468 / 5645159321),
    *(656045339 / 265891186, -3867574721 / 1518517206, 465885868 / 322736535),
    *(53011238 / 667516719, 2 / 45, 0.0),
)
PRINCE_DORMAND_8 = RungeKutta(
    stages=(
        (1 / 18,),
        (1 / 48, 1 / 16),
        (1 / 32, 0.0, 3 / 32),
        (5 / 16, 0.0, -75 / 64, 75 / 64),
        (3 / 80, 0.0, 0.0, 3 / 16, 3 / 20),
        (
            *(29443841 / 614563906, 0.0, 0.0, 77736538 / 692538347, -28693883 / 1125000000),
            23124283 / 1800000000,
        ),
        (
            *(16016141 / 946692911, 0.0, 0.0, 61564180 / 158732637, 22789713 / 633445777),
            *(545815736 / 2771057229, -180193667 / 1043307555),
        ),
        (
            *(39632708 / 573591083, 0.0, 0.0, -433636366 / 683701615, -421739975 / 2616292301),
            *(100302831 / 723423059, 790204164 / 839813087, 800635310 / 3783071287),
        ),
        (
            *(246121993 / 1340847787, 0.0, 0.0, -37695042795 / 15268766246),
            *(-309121744 / 1061227803, -12992083 / 490766935, 6005943493 / 2108947869),
            *(393006217 / 1396673457, 123872331 / 1001029789),
        ),
        (
            *(-1028468189 / 846180014, 0.0, 0.0, 8478235783 / 508512852, 1311729495 / 1432422823),
            *(-10304129995 / 1701304382, -48777925059 / 3047939560, 15336726248 / 1032824649),
            *(-45442868181 / 3398467696, 3065993473 / 597172653),
        ),
        (
            *(185892177 / 718116043, 0.0, 0.0, -3185094517 / 667107341, -477755414 / 1098053517),
            *(-703635378 / 230739211, 5731566787 / 1027545527, 5232866602 / 850066563),
            *(-4093664535 / 808688257, 3962137247 / 1805957418, 65686358 / 487910083),
        ),
        (
            *(403863854 / 491063109, 0.0, 0.0, -5068492393 / 434740067, -411421997 / 543043805),
            *(652783627 / 914296604, 11173962825 / 925320556, -13158990841 / 6184727034),
            *(3936647629 / 1978049680, -160528059 / 685178525, 248638103 / 1413531060, 0.0),
        ),
    ),
    result=_EIGHTH_ORDER,
    error=tuple(high - low for high, low in zip(_EIGHTH_ORDER, _SEVENTH_ORDER, strict=True)),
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


def fixed_substeps(f: Callable[[Vector], Vector], y: Vector, duration: float, count: int) -> Vector:
    """y after `count` equal steps of the classical method, with no check of their error."""
    for _ in range(count):
        y = CLASSICAL.step(f, y, duration / count)[0]
    return y
