import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from measured import CONTROL_EXAMPLE, assert_equations, episodes, noisy

from koopman_gym import InputError, identify


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-6), (0.05, 0.04), (0.1, 0.08)])
def test_the_control_example(noise, tolerance):
    states, inputs = episodes("UnstableManifold", count=40, length=100)
    model = identify(list(noisy(states, noise)), list(inputs), dt=0.02)
    assert_equations(model.equations, CONTROL_EXAMPLE, tolerance)
    assert model.held_out.error < model.held_out.dmd_error and not model.notes


@pytest.mark.slow
@settings(max_examples=5)
@given(st.lists(st.integers(-6, 6), min_size=4, max_size=4))
def test_units_do_not_matter(exponents):
    a, b, c, t = 10.0 ** np.array(exponents)
    states, inputs = episodes("UnstableManifold")
    expected = {"x1": {"x1": -0.1 / t}, "x2": {"x2": 1 / t, "u": b / c / t, "x1^2": -b / a**2 / t}}
    assert_equations(identify(states * [a, b], inputs * c, 0.02 * t).equations, expected, 1e-5)


@pytest.mark.slow
def test_prediction_from_any_length_of_past_and_ragged_episodes():
    states, inputs = episodes("UnstableManifold")
    ragged = [x[: 20 + 2 * i] for i, x in enumerate(states)]
    model = identify(
        ragged,
        [u[: len(x) - i % 2] for i, (x, u) in enumerate(zip(ragged, inputs, strict=True))],
        0.02,
    )
    assert model.predict(states[0, :5], inputs[0]) == pytest.approx(states[0, 5:], abs=1e-6)
    with pytest.raises(InputError, match=r"past must have shape \(k, 2\)"):
        model.predict(states[0, :5, :1], inputs[0])


def test_a_users_own_function():
    model = identify(*episodes("Pendulum"), 0.02, functions=["sin(x1)"])
    expected = {"x1": {"x2": 1}, "x2": {"x2": -0.1, "u": 1, "sin(x1)": 1}}
    assert_equations(model.equations, expected, 1e-5)
    assert model.to_system().f([1, 0], [0]) == pytest.approx([0, np.sin(1)], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize(
    ("name", "K"),
    [
        ("QuadraticManifold", [[-0.05, 0, 0], [0, -1, 1], [0, 0, -0.1]]),
        ("QuarticManifold", [[-0.05, 0, 0, 0], [0, -1, -2, 1], [0, 0, -0.1, 0], [0, 0, 0, -0.2]]),
        ("RotatedManifold", [[-0.525, 0.475, 0.25], [0.475, -0.525, -0.25], [0, 0, -0.1]]),
        ("TuMap", [[0.9, 0, 0], [0, 0.5, 0.31], [0, 0, 0.81]]),
    ],
)
def test_the_iteration_converges_to_the_papers_matrix(name, K, sparse):
    subspace = identify(
        *episodes(name), None if name == "TuMap" else 0.02, sparse_subspace=sparse
    ).subspace
    assert subspace.converged and subspace.input_is_linear
    np.testing.assert_allclose(subspace.K, K, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(
    ("name", "start", "dt"),
    [("LogisticMap", (0.1, 0.9), None), ("FiniteTimeBlowup", (-2, 0.5), 0.02)],
)
def test_the_iteration_admits_failure(name, start, dt, noise, sparse):
    states = noisy(episodes(name, start, push=0.0, n=1)[0], noise)
    model = identify(states, dt=dt, sparse_subspace=sparse)
    assert "x1^2" in model.equations["x1"] and model.predict([0.5], steps=3).shape == (3, 1)
    assert not model.subspace.converged and "did not converge" in str(model.subspace)


def test_a_missing_value_splits_its_episode():
    states, inputs = episodes("UnstableManifold")
    holed = states.copy()
    holed[3, 30:33, 1] = np.nan
    with pytest.warns(UserWarning, match="3 rows with a missing value"):
        assert_equations(identify(holed, inputs, 0.02).equations, CONTROL_EXAMPLE, 1e-6)


@pytest.mark.slow
def test_a_poor_fit_and_closed_loop_data_are_named():
    states, inputs = episodes("Duffing", length=150)
    assert "States may be unmeasured" in identify(states[..., :1], inputs, 0.02, degree=3).notes[0]
    assert (
        "closed-loop: the states explain"
        in identify(states, -2 * states[..., 1:], 0.02, "dmd").notes[-1]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, u: {"threshold": 50}, "removes every term"),
        (lambda x, u: {"inputs": 0 * u}, "u is constant"),
        (lambda x, u: {"states": x[0, :5], "inputs": u[0, :5]}, "Too few samples"),
        (lambda x, u: {"inputs": u[:, :-3]}, "Episode 0 must have"),
        (lambda x, u: {"states": list(x[0])}, "may be 60 samples, or 60 short episodes"),
        (lambda x, u: {"degree": 20}, "too large for memory"),
        (lambda x, u: {"method": "sindi"}, "Did you mean 'sindy'"),
        (lambda x, u: {"delays": 2}, "Unknown option 'delays'"),
        (lambda x, u: {"functions": ["log(x1)"]}, "not finite"),
    ],
)
def test_bad_input(change, message):
    states, inputs = episodes("UnstableManifold")
    with pytest.raises(InputError, match=message):
        identify(**{"states": states, "inputs": inputs, "dt": 0.02} | change(states, inputs))
