"""Which plants get a step that is a formula, and which are spared the search for one."""

import numpy as np
import pytest
import sympy
from units import Units

from koopman_gym import System, analyze, evaluate, load_system
from koopman_gym.simulation import closed_form

x, y, z, u = sympy.symbols("x y z u")
CHAIN = sympy.Matrix([-x / 3, x**2 - y, y**2 + z / 2 + u])


def chain_in(coordinates):
    """The same plant, where the chain's states are these functions of the new ones."""
    old = sympy.Matrix(coordinates)
    rates = CHAIN.subs(dict(zip((x, y, z), old, strict=True)), simultaneous=True)
    equations = (old.jacobian([x, y, z]).inv() * rates).expand()
    return System(dict(zip("xyz", equations, strict=True)), start=1, limits={"u": 90}, dt=0.1)


@pytest.mark.parametrize("seed", range(2))
def test_a_chain_has_a_formula_in_any_linear_coordinates_and_units(seed):
    mixing = sympy.Matrix(np.random.default_rng(seed).integers(-2, 3, (3, 3))) / 5 + sympy.eye(3)
    system = chain_in(mixing * sympy.Matrix([x, y, z]))
    assert closed_form.closed_form_step(Units.random(system, seed).convert(system))


def test_a_large_plant_has_a_formula_unless_that_is_too_long(monkeypatch):
    assert closed_form.closed_form_step(load_system("Cascade"))
    system = load_system("RandomManifold")  # Its lifted model is larger than the plant.
    monkeypatch.setattr(closed_form, "MOST_COEFFICIENTS", system.n * (system.n + system.m))
    assert closed_form.closed_form_step(system) is None


@pytest.mark.parametrize("name", ["Duffing", "VanDerPol", "Lorenz", "CartPole", "Reactor"])
def test_a_nonlinear_feedback_loop_is_not_searched(name, monkeypatch):
    monkeypatch.delattr(closed_form, "find_closure")
    assert closed_form.closed_form_step(load_system(name)) is None


def test_a_chain_in_curved_coordinates_keeps_its_exact_optimum():
    system = chain_in([x + y**2 / 4, y, z]).replace(steps=20, start=0.3)
    assert analyze(system).summary()["exact_optimum"]
    assert abs(evaluate(system, "optimal", episodes=3).gap) < 1e-6
