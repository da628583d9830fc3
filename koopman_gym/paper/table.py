"""Each matrix and number that the paper prints, beside ours.

The printed side is typed in from the paper's formulas, slips and all. Ours is derived from the
equations alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.analysis.analysis import analyze
from koopman_gym.paper.control_example import run
from koopman_gym.systems.lookup import load_system

# Slips in the wording, which no number can be set beside.
WORDING = (
    (
        "Caption of the three-dimensional figure",
        "lambda = 1",
        "lambda = -1, as in its listing; with 1 the manifold would repel",
    ),
    ("Separation of time scales", "lambda << abs(mu) < 0", "lambda << mu < 0"),
    ("Discrete matrix", "mu^N_1", "mu to the power N1"),
    (
        "Map of Tu et al.",
        "lambda slow, mu fast",
        "the roles are the reverse of the other examples'",
    ),
    (
        "Rotated system",
        "a rotation by 45 degrees",
        "it also scales by the root of 2, so Q = I in (eta, xi) is Q = 2I in (x1, x2)",
    ),
    ("SINDy matrix equation", "the right side ends at sample M", "it ends at sample M - 1"),
    ("Limitation example", "no equals sign", "d/dt of the state equals the right-hand side"),
)


@dataclass(frozen=True, eq=False)
class Row:
    """`tolerance` is relative, and allows for the digits that the paper prints."""

    what: str
    printed: ArrayLike
    ours: ArrayLike
    remark: str = ""
    tolerance: float = 1e-9

    @property
    def agrees(self) -> bool:
        same_shape = np.shape(self.printed) == np.shape(self.ours)
        return same_shape and np.allclose(self.ours, self.printed, self.tolerance, 1e-12)


def rows() -> list[Row]:
    return [*_flows(), *_maps(), *_unclosed(), *_control()]


def markdown(table: list[Row]) -> str:
    lines = [
        "<!-- koopman-gym paper table, version 1 -->",
        "# The paper's results beside ours\n",
        "| result | printed | ours | agree | remark |\n| --- | --- | --- | --- | --- |",
        *(
            f"| {r.what} | {_cell(r.printed)} | {_cell(r.ours)} | "
            f"{'yes' if r.agrees else '**no**'} | {r.remark} |"
            for r in table
        ),
        "\n## Slips in the wording\n",
        "| place | printed | meant |\n| --- | --- | --- |",
        *(f"| {' | '.join(slip)} |" for slip in WORDING),
    ]
    return "\n".join(lines) + "\n"


def _cell(value: ArrayLike) -> str:
    lines = (", ".join(f"{v + 0.0:.7g}" for v in row) for row in np.atleast_2d(value).tolist())
    return "<br>".join(f"[{line}]" if np.ndim(value) else line for line in lines)


def _flows() -> Iterator[Row]:
    mu, lam = -0.05, -1.0
    quadratic, b = analyze("QuadraticManifold"), lam / (lam - 2 * mu)
    yield Row("K, quadratic manifold", [[mu, 0, 0], [0, lam, -lam], [0, 0, 2 * mu]], quadratic.K)
    quartic = np.diag([mu, lam, 2 * mu, 4 * mu])
    quartic[1, 2:] = 2 * lam, -lam
    yield Row("K, quartic manifold", quartic, analyze("QuarticManifold").K)
    general = np.diag([mu, lam, 2 * mu, 3 * mu])
    general[1, 2:] = -lam, 0.5 * lam
    yield Row("K, manifold P = x1^2 - 0.5 x1^3", general, analyze("PolynomialManifold").K)
    slow, _, fast = quadratic.eigenfunctions
    yield Row(
        "Eigenvalues of x1 and x2 - b x1^2", [mu, lam], [slow.eigenvalue.real, fast.eigenvalue.real]
    )
    yield Row("b", b, -fast.weights[2])
    phi = "(eta - xi)/2 - lam/(lam - 2*mu)*(eta + xi)^2/4"
    rotated = analyze("RotatedManifold").in_coordinates({"eta": "eta", "xi": "xi", "phi": phi})
    printed = [[1.5 * mu, -mu / 2, lam - 2 * mu], [-mu / 2, 1.5 * mu, 2 * mu - lam], [0, 0, lam]]
    yield Row("K in (eta, xi, phi)", printed, rotated.K)


def _maps() -> Iterator[Row]:
    mu, lam = 0.9, 0.1
    printed = [[mu, 0, 0], [0, lam, 1 - lam], [0, 0, mu**2]]
    yield Row("K, discrete manifold", printed, analyze("DiscreteManifold").K)
    lam, mu, tu = 0.9, 0.5, analyze("TuMap")
    yield Row("K, Tu map", [[lam, 0, 0], [0, mu, lam**2 - mu], [0, 0, lam**2]], tu.K)
    yield Row(
        "Eigenvalues of x1, x1^2 and x2 - x1^2, Tu map",
        [lam, lam**2, mu],
        [tu.check_eigenfunction(text).eigenvalue for text in ("x1", "x1^2", "x2 - x1^2")],
    )
    intrinsic = tu.in_coordinates({"z1": "x1", "z2": "x2 - x1^2"})
    yield Row("Intrinsic model, Tu map", np.diag([lam, mu]), intrinsic.K)


def _unclosed() -> Iterator[Row]:
    r, printed = 3.8, np.zeros((5, 10))
    patterns = ([1, -1], [1, -2, 1], [1, -3, 3, 1], [1, -4, 6, -4, 1], [1, -5, 10, -10, 5, -1])
    for row, pattern in enumerate(patterns):
        printed[row, row : row + len(pattern)] = pattern
    ours = analyze("LogisticMap").carleman(10).K[:5] / r ** np.arange(1, 6)[:, None]
    slip = "A slip: in row 3, the coefficient of x^6 is -r^3."
    yield Row("Logistic map: row n of K, over r^n", printed, ours, slip)
    blowup = analyze("FiniteTimeBlowup")
    truncation = blowup.carleman(5).K
    yield Row("K of x' = x^2, to x^5", np.diag([1, 2, 3, 4], 1), truncation)
    yield Row("Its determinant", 0, np.linalg.det(truncation))
    check = blowup.check_eigenfunction("exp(-1/x)")
    yield Row("Eigenvalue of exp(-1/x)", 1, check.eigenvalue if check.holds else np.nan)


def _control() -> Iterator[Row]:
    mu, lam, model = -0.1, 1.0, analyze("UnstableManifold").model
    assert model is not None
    printed = [[mu, 0, 0, 0], [0, lam, -lam, 1], [0, 0, 2 * mu, 0]]
    yield Row("K and B, control example", printed, np.hstack([model.K, model.B]))
    lqr, kooc = run("lqr"), run("kooc")
    yield Row(
        "KOOC / LQR, by the paper's listing",
        1 / 3,
        kooc.listing_sum / lqr.listing_sum,
        f"{kooc.listing_sum:,.0f} / {lqr.listing_sum:,.0f}, with the gains {_cell(kooc.gain)} and "
        f"{_cell(lqr.gain)}. The paper's figure is approximate.",
        tolerance=0.05,
    )
    yield Row(
        "KOOC / LQR, true cost",
        1 / 3,
        kooc.trajectory.cost / lqr.trajectory.cost,
        f"{kooc.trajectory.cost:.3f} / {lqr.trajectory.cost:.3f}. The listing charges KOOC for the "
        "input that LQR's gain would use, and leaves out the time step.",
        tolerance=0.05,
    )
    limitation = analyze(load_system("BilinearManifold"))
    mu, lam = 0.1, -1.0
    yield Row("K, limitation example", [[mu, 0, 0], [0, lam, -lam], [0, 0, 2 * mu]], limitation.K)
    stuck = [mode.eigenvalue.real for mode in limitation.uncontrollable if not mode.stable]
    yield Row("Its unstable, uncontrollable eigenvalue", [2 * mu], stuck, "That of x1^2.")
