"""The built-in systems. Each function returns the arguments of a System.

This module is read at `import koopman_gym`, so it imports nothing heavy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from koopman_gym.errors import InputError
from koopman_gym.systems import families, plants
from koopman_gym.values import finite_array

Keywords = dict[str, Any]
Builder = Callable[..., Keywords]


@dataclass(frozen=True)
class CatalogueEntry:
    """`build` takes the keywords that shape the equations; parameters need none."""

    build: Builder
    steps: int
    summary: str


CATALOGUE: dict[str, CatalogueEntry] = {}


def _entry(name: str, *, steps: int) -> Callable[[Builder], Builder]:
    def add(build: Builder) -> Builder:
        CATALOGUE[name] = CatalogueEntry(build, steps, build.__doc__ or "")
        return build

    return add


def _slow_manifold(curve: str, **changes: Any) -> Keywords:
    return {
        "equations": {"x1": "mu*x1", "x2": f"lam*(x2 - {curve}) + u"},
        "parameters": {"mu": -0.05, "lam": -1},
        "dt": 0.1,
        "start": 2,
        "limits": {"u": 5},
        "bounds": 200,
    } | changes


def _manifold_map(equations: dict[str, str], **parameters: float) -> Keywords:
    return _slow_manifold("", equations=equations, parameters=parameters, time="discrete", dt=1)


def _polynomial(coefficients: object) -> str:
    values = finite_array(coefficients, "coefficients")
    if values.ndim > 1:
        raise InputError("coefficients must be a flat list: those of x, x^2, and so on.")
    terms = ((c, f"x1^{power}") for power, c in enumerate(values.ravel(), 1))
    return f"({families.sum_text(terms)})"


@_entry("UnstableManifold", steps=500)
def _unstable_manifold() -> Keywords:
    """The paper's control example"""
    return _slow_manifold("x1^2", parameters={"mu": -0.1, "lam": 1}, start=5, limits={"u": 60})


@_entry("QuadraticManifold", steps=500)
def _quadratic_manifold() -> Keywords:
    """An attracting parabola"""
    return _slow_manifold("x1^2")


@_entry("QuarticManifold", steps=500)
def _quartic_manifold() -> Keywords:
    """An attracting quartic"""
    return _slow_manifold("x1^4 + 2*x1^2")


@_entry("PolynomialManifold", steps=500)
def _polynomial_manifold(coefficients: object = (0, 1, -0.5)) -> Keywords:
    """Any polynomial slow manifold"""
    return _slow_manifold(_polynomial(coefficients))


@_entry("RotatedManifold", steps=500)
def _rotated_manifold() -> Keywords:
    """The parabola in rotated coordinates"""
    slow, fast = "mu*(eta + xi)/2", "(lam*((eta - xi)/2 - (eta + xi)^2/4) + u)"
    return _slow_manifold("", equations={"eta": f"{slow} + {fast}", "xi": f"{slow} - {fast}"})


@_entry("DiscreteManifold", steps=100)
def _discrete_manifold(coefficients: object = (0, 1)) -> Keywords:
    """A map with a polynomial slow manifold"""
    equations = {"x1": "mu*x1", "x2": f"lam*x2 + (1 - lam)*{_polynomial(coefficients)} + u"}
    return _manifold_map(equations, mu=0.9, lam=0.1)


@_entry("TuMap", steps=100)
def _tu_map() -> Keywords:
    """The map of Tu et al."""
    return _manifold_map({"x1": "lam*x1", "x2": "mu*x2 + (lam^2 - mu)*x1^2 + u"}, lam=0.9, mu=0.5)


@_entry("BilinearManifold", steps=400)
def _bilinear_manifold() -> Keywords:
    """The input reaches a lifted state"""
    return {
        "equations": {"x1": "mu*x1 + u", "x2": "lam*(x2 - x1^2)"},
        "parameters": {"mu": 0.1, "lam": -1},
        "dt": 0.05,
        "start": 5,
        "limits": {"u": 30},
        "bounds": {"x1": 100, "x2": 10_000},
    }


@_entry("LogisticMap", steps=50)
def _logistic_map() -> Keywords:
    """Chaos, held at its fixed point"""
    return {
        "equations": {"x": "r*x*(1 - x) + u"},
        "parameters": {"r": 3.8},
        "time": "discrete",
        "target": "1 - 1/r",
        "start": (0.05, 0.95),
        "limits": {"u": 1},
        "bounds": 10,
    }


@_entry("FiniteTimeBlowup", steps=200)
def _finite_time_blowup() -> Keywords:
    """Escapes to infinity in finite time"""
    return {
        "equations": {"x": "x^2 + u"},
        "dt": 0.05,
        "start": 2,
        "limits": {"u": 12},
        "bounds": 10,
    }


@_entry("Duffing", steps=400)
def _duffing() -> Keywords:
    """Two wells, held on the ridge between"""
    return {
        "equations": {"x1": "x2", "x2": "alpha*x1 - beta*x1^3 - delta*x2 + u"},
        "parameters": {"alpha": 1, "beta": 1, "delta": 0.5},
        "dt": 0.05,
        "start": 2,
        "limits": {"u": 10},
    }


@_entry("VanDerPol", steps=500)
def _van_der_pol() -> Keywords:
    """A limit cycle, after Korda and Mezic"""
    return {
        "equations": {"x1": "2*x2", "x2": "-0.8*x1 + 2*x2 - 10*x1^2*x2 + u"},
        "dt": 0.02,
        "start": 1,
        "limits": {"u": 5},
    }


@_entry("Pendulum", steps=400)
def _pendulum() -> Keywords:
    """Swung up and balanced"""
    return {
        "equations": {"x1": "x2", "x2": "sin(x1) - damping*x2 + u"},
        "parameters": {"damping": 0.1},
        "dt": 0.05,
        "start": {"x1": "pi", "x2": 1},
        "limits": {"u": 2},
    }


@_entry("FluidFlow", steps=400)
def _fluid_flow() -> Keywords:
    """Vortex shedding behind a cylinder"""
    return {
        "equations": {
            "x": "mu*x - omega*y + A*x*z",
            "y": "omega*x + mu*y + A*y*z + u",
            "z": "lam*(x^2 + y^2 - z)",
        },
        "parameters": {"mu": 0.1, "omega": 1, "A": -0.1, "lam": 1},
        "dt": 0.05,
        "start": {"x": 1, "y": 1, "z": (0, 1)},
        "limits": {"u": 10},
    }


@_entry("Lorenz", steps=500)
def _lorenz() -> Keywords:
    """Chaos, held at the eye of one wing"""
    eye = "sqrt(beta*(rho - 1))"
    return {
        "equations": {"x": "sigma*(y - x) + u", "y": "x*(rho - z) - y", "z": "x*y - beta*z"},
        "parameters": {"sigma": 10, "rho": 28, "beta": 8 / 3},
        "target": (eye, eye, "rho - 1"),
        "R": 0.001,
        "dt": 0.01,
        "start": {"x": 20, "y": 25, "z": (0, 50)},
        "limits": {"u": 75},
        "bounds": 500,
    }


@_entry("NoisyManifold", steps=500)
def _noisy_manifold() -> Keywords:
    """The paper's control example, with noise"""
    return _unstable_manifold() | {"noise": 0.2}


@_entry("DoubleWell", steps=400)
def _double_well() -> Keywords:
    """Noise carries it between two wells"""
    return {
        "equations": {"x1": "x2", "x2": "x1 - x1^3 - delta*x2 + u"},
        "parameters": {"delta": 0.5},
        "noise": {"x2": 0.6},
        "target": (1, 0),
        "dt": 0.1,
        "start": {"x1": 1.5, "x2": 1},
        "limits": {"u": 0.5},
    }


_entry("Linear", steps=200)(families.linear)
_entry("RandomManifold", steps=200)(families.random_manifold)
_entry("Cascade", steps=100)(families.cascade)
_entry("LargeCascade", steps=100)(families.large_cascade)
_entry("CartPole", steps=150)(plants.cart_pole)
_entry("Acrobot", steps=160)(plants.acrobot)
_entry("PlanarQuadrotor", steps=120)(plants.planar_quadrotor)
_entry("Quadrotor", steps=125)(plants.quadrotor)
_entry("Reactor", steps=120)(plants.reactor)
_entry("Burgers", steps=30)(plants.burgers)


@_entry("SensedManifold", steps=500)
def _sensed_manifold() -> Keywords:
    """NoisyManifold, with a noisy sensor on the fast state"""
    start = {"x1": 5, "x2": {"mean": 0, "deviation": 2}}
    return _noisy_manifold() | {"start": start, "sensors": {"x1": 0, "x2": 1}}


@_entry("VariedDuffing", steps=400)
def _varied_duffing() -> Keywords:
    """Duffing, with an unknown stiffness, gain and load"""
    return _duffing() | {
        "equations": {"x1": "x2", "x2": "stiffness*(x1 - x1^3) - delta*x2 + gain*u + load"},
        "parameters": {"stiffness": 1, "delta": 0.5, "gain": 1, "load": 0},
        "vary": {"stiffness": (0.5, 1.5), "gain": (0.6, 1.4), "load": (-0.5, 0.5)},
    }


_entry("SensedCascade", steps=100)(families.sensed_cascade)
_entry("SensedCartPole", steps=150)(plants.sensed_cart_pole)
_entry("SensedReactor", steps=120)(plants.sensed_reactor)
_entry("VariedPlanarQuadrotor", steps=120)(plants.varied_planar_quadrotor)

SUITE = (
    "UnstableManifold",
    "BilinearManifold",
    "Duffing",
    "Lorenz",
    "CartPole",
    "Acrobot",
    "PlanarQuadrotor",
    "Quadrotor",
    "Reactor",
    "Burgers",
    "DoubleWell",
    "Cascade",
)
HIDDEN = (
    "SensedManifold",
    "SensedCascade",
    "SensedCartPole",
    "SensedReactor",
    "VariedDuffing",
    "VariedPlanarQuadrotor",
)
