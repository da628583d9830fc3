import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from koopman_gym import System, analyze
from koopman_gym.koopman import closure
from koopman_gym.koopman.closure import find_closure
from koopman_gym.koopman.linear_quadratic import lifted
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.systems.lookup import load_system

MU, LAM = -0.05, -1
QUARTIC = [[MU, 0, 0, 0], [0, LAM, 2 * LAM, -LAM], [0, 0, 2 * MU, 0], [0, 0, 0, 4 * MU]]


def model_of(equations, **keywords):
    return find_closure(System(equations, start=1, limits={"u": 9}, dt=0.1, **keywords)).model


@pytest.mark.parametrize(
    ("name", "extra", "K"),
    [
        ("QuadraticManifold", ["x1^2"], [[MU, 0, 0], [0, LAM, -LAM], [0, 0, 2 * MU]]),
        ("QuarticManifold", ["x1^2", "x1^4"], QUARTIC),
        ("DiscreteManifold", ["x1^2"], [[0.9, 0, 0], [0, 0.1, 0.9], [0, 0, 0.81]]),
        ("TuMap", ["x1^2"], [[0.9, 0, 0], [0, 0.5, 0.31], [0, 0, 0.81]]),
        (
            "RotatedManifold",
            ["(eta + xi)^2"],
            [[-0.525, 0.475, 0.25], [0.475, -0.525, -0.25], [0, 0, 2 * MU]],
        ),
    ],
)
def test_finds_the_papers_matrices(name, extra, K):
    model = find_closure(load_system(name)).model
    assert (list(model.observables[2:]), model.input_kind) == (extra, "linear")
    np.testing.assert_allclose(model.K, K, atol=1e-15)


def test_an_input_on_x1_is_bilinear():
    model = find_closure(load_system("BilinearManifold")).model
    assert model.input_kind == "bilinear"
    assert str(model).splitlines()[-1] == "(x1^2)' = 0.2 x1^2 + 2 x1*u"


def test_the_span_widens_to_stay_invariant_under_the_input():
    model = model_of({"x": "-x + u", "y": "x^3 - y"})
    assert (model.observables, model.input_kind) == (("x", "y", "x^2", "x^3"), "bilinear")


@pytest.mark.parametrize("equation", ["-x + u^3", "-x + sin(u)", "-x + cos(x)*u"])
def test_inputs_that_leave_the_subspace(equation):
    assert model_of({"x": equation}).input_kind == "nonlinear"


@pytest.mark.parametrize("name", ["LogisticMap", "FiniteTimeBlowup"])
def test_some_systems_never_close(name):
    found = find_closure(load_system(name), max_size=6)
    assert (found.model, found.size) == (None, 6)


@given(
    st.lists(st.floats(-1, 1), min_size=1, max_size=5),
    st.sampled_from(["PolynomialManifold", "DiscreteManifold"]),
    st.floats(-1, 1),
)
def test_the_lifted_model_predicts_the_plant(coefficients, name, height):
    system = load_system(name, coefficients=coefficients, target=[0, height])
    model = find_closure(system).model
    problem = lifted(model).sampled(system.dt)
    x, v = (1.3, -0.4), np.array([0.7])
    z = model.lift(x) - model.lift(system.target)
    u = (v + system.holding_input).tolist()
    if system.discrete:
        y, cost, _ = Stepper(system).step(x, u)
    else:  # The quick step would use the lifted model itself.

        def rates(_, y):
            error = y[:2] - system.target
            return [*system.f(y[:2], u), error @ error + v @ v]

        *y, cost = solve_ivp(rates, (0, system.dt), [*x, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    expected = model.lift(y) - model.lift(system.target)
    np.testing.assert_allclose(problem.A @ z + problem.B @ v, expected, atol=1e-6)
    assert z @ problem.Q @ z + 2 * z @ problem.S @ v + v @ problem.R @ v == pytest.approx(cost)


def test_constants_and_roots_can_be_observables():
    assert model_of({"x": "1 - x", "y": "x^2 - y + u"}, target=1).observables[2:] == ("x^2", "1")
    assert model_of({"x": "-x", "y": "x^1.5 - y + u"}).observables[2:] == ("x^1.5",)


def test_equations_that_are_undefined_without_input_do_not_close():
    system = System({"x": "log(u) - x"}, start=1, limits={"u": (0.1, 5)}, dt=0.1)
    assert not analyze(system).closed


def test_a_failed_search_is_remembered_for_that_plant_and_size_only(monkeypatch):
    def size(limit, **keywords):
        found = find_closure(load_system("Duffing", delta=0.123, **keywords), limit)
        return found.size, found.model is not None

    assert size(5) == (5, False)
    assert size(6) == (6, False)
    assert size(5, beta=0) == (2, True)
    monkeypatch.delattr(closure._Search, "close")
    assert size(5) == (5, False)
