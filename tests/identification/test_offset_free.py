"""Loads and measured disturbances, on simulated rigs that use nothing of the package."""

import functools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from loaded_rigs import LOADED
from scipy.linalg import solve_discrete_are

from koopman_gym import DesignError, InputError, evaluate, identify, load_system, make_agent
from koopman_gym.agent.interface import policy_of
from koopman_gym.estimation import drift

SLOW = pytest.mark.slow


@functools.cache
def model_of(name, method="auto"):
    return LOADED[name].identified(3, method=method)


def room(T, heat, outside, draught=0.0):
    return T + 0.05 * (outside - T) * (1 + draught * outside) + 0.4 * heat


@functools.cache
def room_model(draught=0.0, delay=0):
    heat = np.random.default_rng(0).uniform(0, 3, 50).repeat(20)
    outside, T = np.random.default_rng(1).uniform(2, 14, 200).repeat(5), [18.0]
    for k in range(999):
        T.append(room(T[-1], heat[k], outside[max(k - delay, 0)], draught))
    names = {"state_names": ["T"], "input_names": ["heat", "outside"]}
    return identify(np.c_[T], np.c_[heat, outside], dt=900, discrete=True, **names)


def in_the_room(agent, outside, draught=0.0, load=0.0, steps=300):
    """The temperatures, and the last heat."""
    T = [18.0]
    agent.reset()
    for _ in range(steps):
        (heat,) = agent.act([T[-1], outside])
        T.append(room(T[-1], heat + load, outside, draught))
    return np.array(T), heat


@SLOW
@pytest.mark.parametrize(
    ("rig", "name", "method"),
    [
        *[("oven", name, "auto") for name in ("lqr", "kooc", "nmpc", "pid", "koopman-mpc")],
        ("oven", "lqr", "edmd"),
        ("heater", "lqr", "auto"),
        ("tanks", "lqr", "auto"),
    ],
)
def test_after_a_load_step_the_rig_ends_within_its_noise(rig, name, method):
    plant = model_of(rig, method).to_system(target=LOADED[rig].target, offset_free=True)
    assert LOADED[rig].run(policy_of(make_agent(name, plant)), seed=4).error < 1


@SLOW
def test_the_load_is_found_and_without_that_an_offset_stays():
    oven, plant = LOADED["oven"], model_of("oven").to_system(target=60, offset_free=True)
    agent, holding = (make_agent("lqr", plant, adapt=adapt) for adapt in (True, False))
    assert oven.run(policy_of(holding), seed=4).error > 50

    class Acting:
        first_memory, step = agent.reset, lambda _, memory, y: (memory, agent.act(y))

    oven.run(Acting(), seed=4)
    assert agent.estimated[-1] == "load_u"
    assert agent.estimate[-1] == pytest.approx(oven.load, abs=2)
    assert 0 < agent.deviation[-1] < 1


@SLOW
def test_the_drift_makes_a_reading_as_much_harder_to_predict_as_is_allowed(monkeypatch):
    """By SciPy's Riccati solver, where the rule integrates over frequency."""
    monkeypatch.setattr(drift, "_MOST_ERROR", np.inf)
    plant = model_of("oven").to_system(target=60, offset_free=True)
    observer, r = plant.observer, len(plant.observer.mean)
    nudges = np.vstack([np.eye(plant.n)[:r], np.char.startswith(plant.states, "last_")])
    moved = plant.f(plant.target + nudges, plant.holding_input + np.eye(r + 1)[:, r:])
    A = np.vstack([(moved - plant.target).T[:r], np.eye(r + 1)[r]])

    def innovation(size):
        kicks = np.vstack([np.pad(observer.kicks, ((0, 0), (0, 1))), size * np.eye(r + 1)[r]])
        P = solve_discrete_are(A.T, np.eye(r + 1, 1), kicks.T @ kicks, observer.noise[:, None] ** 2)
        return np.sqrt(P[0, 0] + observer.noise[0] ** 2)

    assert innovation(drift.load_drift(plant).item()) / innovation(1e-5) == pytest.approx(
        1.05, 2e-3
    )


@pytest.mark.parametrize("name", ["lqr", pytest.param("pid", marks=SLOW)])
def test_saturation_winds_nothing_up(name):
    plant = room_model().to_system(target=21, disturbances=["outside"], offset_free=True)
    agent = make_agent(name, plant)

    def overshoot(frosty_steps):
        T, peak = 21.0, 0.0
        agent.reset()
        for k in range(frosty_steps + 200):
            load = -2.0 * (k < frosty_steps)  # No heat can make up for it.
            (heat,) = agent.act([T, 8])
            assert 0 <= heat <= 3
            T = room(T, heat + load, 8)
            peak = max(peak, T - 21)
        assert pytest.approx(21, abs=0.01) == T
        return peak

    assert overshoot(2000) < overshoot(100) + 0.01


@pytest.mark.parametrize(
    "name", ["lqr", *(pytest.param(name, marks=SLOW) for name in ("nmpc", "koopman-hjb"))]
)
@pytest.mark.parametrize("draught", [0.0, 0.04])
def test_a_measured_disturbance_is_fed_forward(name, draught, grid_only):
    plant = room_model(draught).to_system(target=21, disturbances=["outside"], steps=60)
    assert (plant.inputs, plant.readings) == (("heat",), ("T", "outside"))
    T, heat = in_the_room(make_agent(name, plant), 5, draught)
    assert T[-1] == pytest.approx(21, abs=1e-3)
    assert heat == pytest.approx(2 * (1 + 5 * draught), abs=1e-3)


@SLOW
def test_pid_feeds_a_disturbance_forward_too():
    plant = room_model().to_system(target=21, disturbances="outside")
    assert in_the_room(make_agent("pid", plant, gains=[0.1]), 5)[0][-1] == pytest.approx(21)


@SLOW
def test_a_disturbance_that_acts_late_is_remembered():
    plant = room_model(delay=2).to_system(target=21, R=1e-6, disturbances=["outside"])
    agent, T, outside = make_agent("lqr", plant), 21.0, np.repeat([8.0, 4.0], 30)
    for k in range(60):
        T = room(T, agent.act([T, outside[k]])[0], outside[max(k - 2, 0)])
        assert pytest.approx(21, abs=1e-3) == T


@SLOW
def test_nmpc_has_all_of_its_input_under_a_load():
    plant = room_model().to_system(
        target=21, R=1e-4, limits=(0, 3), disturbances=["outside"], offset_free=True, steps=60
    )
    agent = make_agent("nmpc", plant)
    T, _ = in_the_room(agent, 4, load=-0.4, steps=200)
    assert T[-1] == pytest.approx(21, abs=1e-3)
    assert agent.act([T[-1] + 3, 4]) == pytest.approx(0, abs=1e-12)


def test_a_flow_with_two_inputs_and_one_sensor():
    rng = np.random.default_rng(0)
    inputs, x = rng.uniform(0, 2, (60, 2)).repeat(10, axis=0), [1.0]

    def tank(level, u):
        for _ in range(50):
            level += 0.002 * (u[0] + 0.5 * u[1] - level**2)
        return level

    for u in inputs[:-1]:
        x.append(tank(x[-1], u))
    plant = identify(np.c_[x], inputs, dt=0.1, degree=2).to_system(target=1.2, offset_free=True)
    agent, level = make_agent("lqr", plant), 1.0
    for _ in range(600):
        level = tank(level, agent.act([level]) + np.array([-0.3, 0.1]))
    assert not plant.discrete and level == pytest.approx(1.2, abs=1e-4)


def test_files_folders_and_pickles_keep_it_all(tmp_path):
    plant = room_model().to_system(target=21, disturbances=["outside"], offset_free=True)
    plant.save(tmp_path / "room.toml")
    assert load_system(tmp_path / "room.toml") == plant and plant.file_content()["version"] == 3
    warmer = load_system(tmp_path / "room.toml", target={"T": 19}, R=5)
    agent = make_agent("lqr", warmer)
    agent.save(tmp_path / "agent")
    expected, _ = in_the_room(agent, 5, load=0.3)
    assert expected[-1] == pytest.approx(19, abs=1e-4)
    for other in (make_agent(str(tmp_path / "agent"), warmer), pickle.loads(pickle.dumps(agent))):
        assert np.array_equal(in_the_room(other, 5, load=0.3)[0], expected)


@SLOW
def test_its_environment_and_both_rollouts(monkeypatch):
    plant = room_model().to_system(target=21, disturbances=["outside"], offset_free=True, steps=50)
    env = gym.make("KoopmanGym/Custom-v0", system=plant)
    check_env(env.unwrapped, skip_render_check=True)
    assert (env.observation_space.shape, env.action_space.shape) == ((2,), (1,))
    in_python = evaluate(plant, "lqr", 5, optimum=False).costs
    monkeypatch.setattr("koopman_gym.simulation.rollout.COMPILE_FROM_STEPS", 0)
    assert evaluate(plant, "lqr", 5, optimum=False).costs == pytest.approx(in_python, rel=1e-7)


@SLOW
def test_a_long_filter_runs_in_numpy_with_the_same_result(monkeypatch):
    plant = model_of("tanks").to_system(target=5, offset_free=True)
    traced = LOADED["tanks"].run(policy_of(make_agent("lqr", plant)), seed=4)
    monkeypatch.setattr("koopman_gym.estimation.observed._MOST_IN_PYTHON", 0)
    in_numpy = LOADED["tanks"].run(policy_of(make_agent("lqr", plant)), seed=4)
    assert in_numpy.inputs == pytest.approx(traced.inputs, abs=1e-8)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"disturbances": ["outsde"]}, "Did you mean 'outside'"),
        ({"disturbances": ["T"]}, "among its inputs"),
        ({"disturbances": 3}, "must be a list"),
        ({"disturbances": "heat, outside"}, "No input is left"),
        ({"offset_free": "no"}, "true or false"),
        ({"offsetfree": True}, "Did you mean 'offset_free'"),
        ({"limits": {"outside": (5, 5)}}, r"disturbances=\['outside'\]"),
        ({"disturbances": ["outside"], "limits": {"outside": 9}}, "cannot be set"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        room_model().to_system(target=21, **settings)


def test_other_sensors_than_the_observers_are_refused():
    plant = room_model().to_system(target=21, disturbances=["outside"])
    with pytest.raises(DesignError, match=r"takes the readings \(T, outside\)"):
        make_agent("lqr", plant.replace(sensors={"outside": 0, "T": 0}))


def test_from_the_command_line(cli, tmp_path):
    heat = np.random.default_rng(0).uniform(0, 3, 30).repeat(10)
    outside, T = 8 + 6 * np.sin(np.arange(300) / 15), [18.0]
    for k in range(299):
        T.append(room(T[-1], heat[k], outside[k]))
    log, out = tmp_path / "room.csv", tmp_path / "room.toml"
    np.savetxt(log, np.c_[T, heat, outside], delimiter=",", header="T,heat,outside", comments="")
    command = ["identify", log, "--states", "T", "--inputs", "heat", "--discrete", "--offset-free"]
    assert "--out plant.toml" in cli(*command, status=2).err
    cli(*command, "--disturbances", "outside", "--out", out)
    plant = load_system(out)
    T, _ = in_the_room(make_agent("lqr", plant), 7, load=0.2)
    assert T[-1] == pytest.approx(plant.target[0], abs=1e-4)
