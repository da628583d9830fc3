import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import EQUATIONS
from scipy.integrate import solve_ivp

from koopman_gym import InputError, System, analyze, load_system


@pytest.mark.slow
@given(st.integers(1, 20), st.integers(1, 20))
def test_the_slow_manifolds_eigenfunction_at_and_off_resonance(slow, fast):
    mu, lam = -slow / 10, -fast / 10
    analysis = analyze(load_system("QuadraticManifold", mu=mu, lam=lam))
    (function,) = [f for f in analysis.eigenfunctions if f.weights[1]]
    assert function.eigenvalue == pytest.approx(lam)
    if fast == 2 * slow:
        assert function.rank == 2 and "resonant" in str(analysis)
        assert not analysis.check_eigenfunction("x2")
    else:
        assert function([2, 1]) == pytest.approx(1 - 4 * lam / (lam - 2 * mu))
        assert analysis.check_eigenfunction(
            "x2 - lam/(lam - 2*mu)*x1^2"
        ).eigenvalue == pytest.approx(lam)


@pytest.mark.parametrize("name", ["RotatedManifold", "TuMap", "RandomManifold"])
def test_intrinsic_coordinates_follow_the_plant(name):
    system = load_system(name)
    model, x, u = analyze(system).intrinsic(), np.linspace(0.3, 1, system.n), np.array([0.4])
    if system.discrete:
        image = model.lift(system.f(x, u))
    else:
        nudge = 1e-6 * system.f(x, u)
        image = (model.lift(x + nudge) - model.lift(x - nudge)) / 2e-6
    assert model.K @ model.lift(x) + model.B @ u == pytest.approx(image, abs=1e-6)
    assert (np.count_nonzero(model.K, axis=1) <= 2).all()


@pytest.mark.parametrize(
    ("coordinates", "message"),
    [
        ({"a": "x1^3"}, "not a linear combination"),
        ({"a": "x2"}, "do not close"),
        ({"a": "x1", "b": "2*a"}, "dependent"),
    ],
)
def test_coordinates_without_a_linear_model_are_refused(coordinates, message):
    with pytest.raises(InputError, match=message):
        analyze("QuadraticManifold").in_coordinates(coordinates)


def test_a_proposed_eigenfunction_can_fail():
    analysis = analyze("FiniteTimeBlowup")
    assert analysis.check_eigenfunction("exp(-2/x)").eigenvalue == pytest.approx(2)
    assert not analysis.check_eigenfunction("exp(-1/x) + 0.001*x")
    with pytest.raises(InputError, match="zero or undefined"):
        analysis.check_eigenfunction("0")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "proven", "words"),
    [
        ("Duffing", True, "several fixed points"),
        ("LogisticMap", True, "several fixed points"),
        ("FiniteTimeBlowup", True, "degree 2"),
        ("Lorenz", False, "several fixed points"),
        ("VanDerPol", False, "not found up to size"),
    ],
)
def test_the_verdict_claims_only_what_is_known(cli, name, proven, words):
    result = cli("analyze", name, "--json").json
    assert (result["closed"], result["proven"]) == (False, proven) and words in result["verdict"]


def test_the_command_on_the_limitation_example(cli):
    result = cli("analyze", "BilinearManifold", "--json").json
    assert result["observables"] == ["x1", "x2", "x1^2"] and result["input"] == "bilinear"
    assert result["K"] == [[0.1, 0, 0], [0, -1, 1], [0, 0, 0.2]]
    assert "x1^2 (eigenvalue 0.2), not stable" in cli("analyze", "BilinearManifold").out


def test_truncations_converge_to_the_closed_form_and_to_scipy():
    times = 0.05 * np.arange(1, 11)
    predicted = analyze("FiniteTimeBlowup").carleman(30).predict([0.5], 10)[:, 0]
    assert predicted == pytest.approx(0.5 / (1 - 0.5 * times), rel=1e-12)
    pendulum = analyze("Pendulum")
    truth = solve_ivp(
        lambda _, x: EQUATIONS["Pendulum"](x, 0), (0, 0.5), [0.5, 0], rtol=1e-11, atol=1e-12
    )
    assert pendulum.carleman(11).predict([0.5, 0], 10)[-1] == pytest.approx(
        truth.y[:, -1], abs=1e-8
    )
    assert (np.diff(pendulum.carleman_errors([1, 3, 5]), axis=0)[:, 0] < 0).all()
    with pytest.raises(InputError, match="past the limit"):
        analyze("Lorenz").carleman(90)


def test_a_truncation_with_a_constant_and_a_root():
    tank = System({"h": "u + 1 - sqrt(h)"}, start=(0.9, 1.1), limits={"u": 1}, target=1.1, dt=0.1)
    analysis = analyze(tank)
    assert analysis.carleman(2).observables == ("(h - 1.1)", "(h - 1.1)^2", "1")
    assert analysis.carleman_errors([8]).max() < 1e-7


def test_python_control_simulates_both_exports_alike():
    system, times = load_system("UnstableManifold"), np.linspace(0, 1, 11)
    plant, model = system.to_control(), analyze(system).model.to_control()
    assert (plant.state_labels, plant.input_labels) == (["x1", "x2"], ["u"])
    assert model.state_labels == ["x1", "x2", "x1^2"] and model.output_labels == ["x1", "x2"]
    nonlinear = control.input_output_response(
        plant, times, times, [2, 1], solve_ivp_kwargs={"rtol": 1e-10}
    )
    linear = control.forced_response(model, times, times, [2, 1, 4])
    assert linear.outputs == pytest.approx(nonlinear.outputs, abs=1e-5)
    with pytest.warns(UserWarning, match="bilinearly"):
        analyze("BilinearManifold").model.to_control()
