"""Rigs with one noisy sensor, from the log to the controller. The benchmark has longer logs."""

import functools
import pickle
from pathlib import Path

import numpy as np
import pytest
from peers import PAST, best_arx, error_of
from real_rigs import true_plant
from rigs import RIGS

from koopman_gym import InputError, identify, load_model, load_system, make_agent

SAMPLES = {"circuit": 700, "heater": 800, "tanks": 1500}


@functools.cache
def log(name, seed=7):
    return RIGS[name].log(seed, SAMPLES[name])


def model_of(name, method="auto"):
    return identified(name, method)


@functools.cache
def identified(name, method):
    options = {"delays": 1, "degree": 3} if method == "edmd" else {}
    return identify(*log(name), RIGS[name].dt, method, state_names=["y"], **options)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "share"), [("heater", 1.05), ("circuit", 0.5), ("tanks", 0.5)])
def test_a_free_run_on_fresh_data_beats_arx(name, share, tmp_path):
    model, (y, u) = model_of(name), log(name, 8)
    predicted = model.predict(y[:PAST], u[:-1])
    assert error_of(predicted, y[PAST:], y) < share * best_arx(log(name), (y, u))
    assert model.method == "narx" and not model.notes and not model.subspace.converged
    model.save(tmp_path / "a.json")
    for again in (load_model(tmp_path / "a.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(again.predict(y[:PAST], u[:-1]), predicted)


def test_an_input_that_acts_in_its_own_sample():
    model, (y, u) = model_of("circuit"), log("circuit", 8)
    assert "u[+1]" in model.equations["y"] and not model_of("heater").lags.lead
    whole = model.predict(y[:PAST], u[:100])
    np.testing.assert_array_equal(model.predict(y[:PAST], u[:100], steps=50), whole[:-1])


def test_a_prediction_that_leaves_the_data_warns():
    y, u = log("circuit", 8)
    with pytest.warns(RuntimeWarning, match="leaves the data"):
        model_of("circuit").predict(y[:PAST], 3 * u[:300])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["circuit", "heater"])
def test_a_controller_from_the_log_runs_on_the_plant(name, tmp_path):
    plant, starts, settings = true_plant(name)
    model_of(name).to_system(**settings).save(tmp_path / "a.toml")
    rig, rng = RIGS[name], np.random.default_rng(0)

    def cost(agent, sense):
        total = 0.0
        for x in starts[::3]:
            agent.reset()
            for _ in range(plant.steps):
                x = rig.step(x, u := agent.act(sense(x)))
                total += (x[0] - plant.target[0]) ** 2 + plant.R[0, 0] * (u - plant.holding_input)[
                    0
                ] ** 2
        return total

    sensed = cost(make_agent("lqr", tmp_path / "a.toml"), lambda x: rig.read(x, rng))
    assert sensed < 1.1 * cost(make_agent("lqr", plant), lambda x: x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [("tanks", "auto"), ("circuit", "auto"), ("circuit", "edmd"), ("heater", "dmd")],
)
def test_the_system_moves_as_the_model_does_and_rests_within_the_data(name, method):
    model, (y, u) = model_of(name, method), log(name)
    system = model.to_system()
    assert y.min() < system.target[0] < y.max() and not system.Q[1:].any()
    x, path, inputs = system.target, [], u[:60]
    for action in inputs:
        path.append((x := system.f(x, action))[0])
    resting = np.tile(system.holding_input, (PAST - 1 + model.lags.lead, 1))
    past = np.full((PAST, 1), system.target[0])
    predicted = model.predict(past, np.vstack([resting, inputs]), steps=60)
    np.testing.assert_allclose(path, predicted[:, 0], atol=0.01 * y.std())


def test_compare_takes_a_model_and_prints_its_target(cli, tmp_path):
    model_of("heater").save(path := tmp_path / "heater.json")
    out = cli(
        "compare", path, "--agents", "zero", "--episodes", 1, "--steps", 20, "--set", "target=40"
    ).out
    assert "Target: y = 40, held by u = 3" in out and "scores on the model" in out
    with pytest.warns(UserWarning, match="y = 10 is outside the data"):
        model_of("heater", "dmd").to_system(target=10, limits={"u": (-100, 100)})
    with pytest.raises(InputError, match=r"The measurement must have shape \(1,\)"):
        make_agent("zero", model_of("heater").to_system()).act(np.zeros(99))


def test_an_old_file_with_no_ranges_needs_them_given():
    model = load_model(Path(__file__).parents[1] / "stored/edmd.json")
    with pytest.raises(InputError, match="Give `start` and `limits`"):
        model.to_system()
    system = model.to_system(start=(-1, 1), limits={"u": 50})
    assert make_agent("lqr", load_system(system)).act([0, 0.1]) < 0


def test_a_chaotic_map_seen_through_one_state():
    x = [0.1, 0.1]
    for _ in range(300):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    found = identify(np.array(x), state_names=["x"]).equations["x"]
    large = {term: weight for term, weight in found.items() if abs(weight) > 1e-9}
    assert large == pytest.approx({"1": 1, "x^2": -1.4, "x[-1]": 0.3})


def test_edmd_with_an_input_that_is_squared_and_multiplies_the_state():
    u, x = np.random.default_rng(0).uniform(-1, 1, 300), np.zeros(300)
    for k in range(299):
        x[k + 1] = 0.6 * x[k] + 0.3 * x[k] * u[k] + u[k] ** 2 + 2 * u[k + 1]
    found = identify(x, u, method="edmd", delays=0, degree=2).equations["x1"]
    assert found["u[+1]"] == pytest.approx(2) and found["u^2"] == pytest.approx(1)
    assert [w for t, w in found.items() if "x1" in t and "*u" in t] == pytest.approx([0.3])
