"""Step tests, against the closed forms of their responses."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from koopman_gym import InputError, identify
from koopman_gym.logs.reading import Columns, read_episodes


def response(t, slow=130.0, fast=0.0):
    """To a unit step at t = 0, of two lags in a row."""
    t = np.maximum(t, 0)
    return 1 - (slow * np.exp(-t / slow) - fast * np.exp(-t / max(fast, 1e-9))) / (slow - fast)


def sensed(y, noise, digit=0.0):
    y = y + np.random.default_rng(0).normal(0, noise, y.shape)
    return np.round(y / digit) * digit if digit else y


def gain(equation, state="x1", source="u"):
    def total(name):
        return sum(w for term, w in equation.items() if term.partition("[")[0] == name)

    return total(source) / (1 - total(state))


def time_constants(model):
    return -model.dt / np.log(np.abs(model.spectrum))


@pytest.mark.slow
@settings(max_examples=12)
@given(
    before=st.sampled_from([1, 2, 30, 400]),
    fast=st.sampled_from([0, 10]),
    dead_time=st.sampled_from([0, 7, 65]),
    size=st.sampled_from([-2e-3, 40]),
    true_gain=st.sampled_from([-1e4, 0.6]),
    sensor=st.sampled_from([(0, 0), (0.003, 0), (0.002, 0.01)]),
)
def test_gain_and_time_constants(before, fast, dead_time, size, true_gain, sensor):
    t = np.arange(-before, 350.0)
    y = true_gain * size * (7 + sensed(response(t - dead_time, 40, fast), *sensor))
    model = identify(y, size * (3 + (t >= 0)), dt=0.5)
    assert gain(model.equations["x1"]) == pytest.approx(true_gain, rel=0.015)
    expected = [20, 5][: 1 + bool(fast)]
    assert time_constants(model)[: len(expected)] == pytest.approx(expected, rel=0.1)
    assert abs(model.lags.inputs - dead_time) <= 3
    assert len(model.notes) == 1 and "This is a step test" in model.notes[0]


@pytest.mark.slow
def test_the_stated_error_of_a_gain_is_that_of_repeated_tests():
    t, found, stated = np.arange(-1, 100.0), [], []
    for noise in np.random.default_rng(1).normal(0, 0.02, (12, len(t))):
        model = identify(response(t, 15) + noise, 1.0 * (t >= 0))
        found.append(gain(model.equations["x1"]))
        stated.append(float(model.notes[-1].split("+/- ")[1].split()[0]))
    assert 0.4 < np.sqrt(np.mean((np.array(found) - 1) ** 2)) / np.median(stated) < 2.5


@pytest.mark.parametrize("before", [1, 40])
def test_the_two_rows_of_a_step_may_share_a_stamp(before, cli, tmp_path):
    t = np.r_[1 - before : 1, 0:700].astype(float)
    log = np.c_[t, sensed(20 + 30 * response(t, 130, 20), 0.05, 0.3), 0 * t, 0 * t]
    log[before:, 2] = 50
    np.savetxt(path := tmp_path / "a.csv", log, "%g", ",", header="t,T,heat,fan", comments="")
    result = cli("identify", path, "--states", "T", "--inputs", "heat,fan", "--json").json
    assert gain(result["equations"]["T"], "T", "heat") == pytest.approx(0.6, rel=0.01)
    assert result["dt"] == 1 and not result["warnings"]
    assert "The effect of fan is unknown" in result["notes"][0]


def test_many_steps_with_shared_stamps_leave_one_even_episode(tmp_path):
    rows = [(10 * i + k, 10 * i + k, i % 2) for i in range(12) for k in range(11)]
    np.savetxt(path := tmp_path / "a.csv", rows, "%g", ",", header="t,y,u", comments="")
    found = read_episodes([path], Columns(["y"], ["u"], "t"))
    assert found.dt == 1
    np.testing.assert_array_equal(found.states, [np.c_[0:121]])
    np.testing.assert_array_equal(found.inputs[0][:-1, 0], np.arange(120) // 10 % 2)


def test_a_shared_stamp_is_no_step_if_the_input_always_switches(tmp_path):
    rows = [(k - (k > 20), k, k % 2) for k in range(40)]
    np.savetxt(path := tmp_path / "a.csv", rows, "%g", ",", header="t,y,u", comments="")
    with pytest.warns(UserWarning, match="time jumps at 1 row"):
        found = read_episodes([path], Columns(["y"], ["u"], "t"))
    np.testing.assert_equal(found.states, [np.c_[0:21], np.c_[21:40]])


def test_a_lost_row_and_an_input_that_only_jitters():
    t = np.arange(-1, 300.0)
    y = sensed(response(t, 30), 0.005)
    y[90] = np.nan
    jitter = np.random.default_rng(2).normal(5, 0.01, len(t))
    with pytest.warns(UserWarning, match="missing value"):
        model = identify(y, np.c_[t >= 0, jitter])
    assert gain(model.equations["x1"], source="u1") == pytest.approx(1, rel=0.015)
    assert [note[:29] for note in model.notes[:-1]] == ["The effect of u2 is unknown: "]


T = np.arange(-5, 200.0)
STEP = 1.0 * (T >= 0)


@pytest.mark.parametrize(
    ("y", "u", "options"),
    [
        (response(T, 400), STEP, {}),
        (T * STEP / 200, STEP, {}),
        (response(T, 20), np.c_[STEP, 2 * STEP], {}),
        (response(T, 20), STEP, {"method": "dmd"}),
        (response(T, 20), STEP, {"method": "sindy"}),
        (response(T, 20), STEP, {"method": "edmd", "delays": 1, "degree": 1}),
    ],
    ids=["unsettled", "integrator", "two at once", "dmd", "sindy", "edmd"],
)
def test_an_effect_that_the_log_does_not_fix_is_unknown(y, u, options):
    model = identify(sensed(y, 0.005), u, **options)
    for name in model.inputs:
        assert any(f"effect of {name} is unknown" in note for note in model.notes)


def test_a_log_that_begins_after_the_step_is_refused():
    with pytest.raises(InputError, match="needs a row from before the step"):
        identify(response(T)[5:], STEP[5:])
