import numpy as np
import pytest
from measured import assert_equations
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from koopman_gym import InputError, identify

U = np.random.default_rng(0).uniform(-1, 1, 400)


def lag(pole, u=U):
    return lfilter([0, 1 - pole], [1, -pole], u)


def test_an_oversampled_servo_is_judged_over_its_own_time_scale():
    t = 0.001 * np.arange(6000)
    u = np.sin(2 * t) + 0.7 * np.sin(5.3 * t + 1)
    position = lfilter([0, 0, 1e-6], np.poly([1, 0.998]), u)
    model = identify(position, u, 0.001, "dmd")
    assert model.held_out.steps > 1000 and model.held_out.arx_error < 1e-6
    assert any("worse than a linear ARX model" in note for note in model.notes)


@pytest.mark.slow
def test_sampling_that_is_too_slow():
    for method in ("auto", "sindy"):
        assert "sampled too slowly" in " ".join(identify(lag(np.exp(-2)), U, 0.1, method).notes)
    assert not identify(lag(0.8), U, 0.1).notes and not identify(lag(0.1), U).notes


def test_an_unstable_model_says_so_and_its_prediction_warns():
    noise = np.random.default_rng(1).normal(0, 0.05, len(U))
    x = lfilter([0, 1], [1, -0.5], U + noise)  # x+ = 1.2 x + u + noise, under u = r - 0.7 x
    model = identify(x, U - 0.7 * x, method="dmd")
    assert any("The model is unstable" in note for note in model.notes)
    with pytest.warns(RuntimeWarning, match="runs away"):
        model.predict([1.0], np.zeros(50))


def test_feedback_is_not_taken_for_an_input_that_acts_at_once():
    rng, x, rows = np.random.default_rng(2), 0.0, []
    for reference in U:
        y = x + rng.normal(0, 0.1)
        rows.append((y, u := 0.3 * reference - 2 * y))
        x = 0.9 * x + 0.2 * u + rng.normal(0, 0.1)
    model = identify(*np.array(rows).T, method="narx", degree=1)
    assert not model.lags.lead and "closed-loop" in model.notes[-1]


@pytest.mark.parametrize(("rows", "steps"), [(1, 100), (50, 10), (50, -5), (50, 2.5)])
def test_steps_must_agree_with_the_inputs(rows, steps):
    model = identify(lag(0.8), U, method="dmd")
    assert model.predict([0.0], U[:rows], steps=rows).shape == (rows, 1)
    with pytest.raises(InputError, match="steps"):
        model.predict([0.0], U[:rows], steps=steps)


def test_21_yearly_counts_give_predator_and_prey():
    def rates(_, z):
        return [z[0] * (0.6 - 0.03 * z[1]), z[1] * (0.025 * z[0] - 0.8)]

    counts = solve_ivp(rates, (0, 20), [30, 6], t_eval=range(21), rtol=1e-9).y.T
    counts *= np.exp(np.random.default_rng(0).normal(0, 0.1, counts.shape))
    expected = {"x1": {"x1": 0.6, "x1*x2": -0.03}, "x2": {"x2": -0.8, "x1*x2": 0.025}}
    model = identify(counts, dt=1)
    assert_equations(model.equations, expected, 0.15)
    assert model.to_system().target == pytest.approx([32, 20], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("sensor", [0, 0.05])
def test_kicks_do_not_bias_the_equations(sensor):
    """x' = -x + u, kicked as hard as it is driven. A smoother would halve the rate."""
    rng, pole = np.random.default_rng(3), np.exp(-0.1)
    u = rng.uniform(-1, 1, 600).repeat(5)
    x = lag(pole, u) + lfilter([1], [1, -pole], rng.normal(0, 0.5 * np.sqrt(0.1), len(u)))
    model = identify(x + rng.normal(0, sensor, len(x)), u, 0.1)
    assert_equations(model.equations, {"x1": {"x1": -1, "u": 1}}, 0.15)
    assert [note.split()[0] for note in model.notes] == ["Predictions"]
