"""Environments with sensors and drawn parameters."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from units import plant

from koopman_gym import InputError, LiftObservation, load_system
from koopman_gym.compiler import machine_code

CUSTOM = "KoopmanGym/Custom-v0"


def states_and_rewards(env, inputs, **reset):
    observation, info = env.reset(**reset)
    states, rewards = [info.get("state", observation)], []
    for u in inputs:
        observation, reward, crashed, _, step_info = env.step(u)
        assert not crashed
        states.append(step_info.get("state", observation))
        rewards.append(reward)
    return np.array(states), np.array(rewards), info


@pytest.mark.parametrize(
    ("name", "vary", "steps"),
    [
        ("NoisyManifold", 0.3, 20),  # The fixed plant's step is a formula.
        ("CartPole", 0.2, 10),
        ("TuMap", 0.1, 10),
        ("VariedDuffing", {"stiffness": (0.5, 40), "gain": (0.6, 1.4)}, 10),
    ],
)
def test_an_episode_with_a_draw_is_that_of_the_fixed_plant(name, vary, steps):
    system = load_system(name, vary=vary)
    inputs = np.random.default_rng(0).uniform(-1, 1, (steps, system.m))
    for seed in range(3):
        drawn = states_and_rewards(gym.make(CUSTOM, system=system), inputs, seed=seed)
        fixed = gym.make(CUSTOM, system=system.nominal, **drawn[2]["parameters"])
        for ours, theirs in zip(
            drawn[:2], states_and_rewards(fixed, inputs, seed=seed), strict=False
        ):
            assert ours == pytest.approx(theirs, rel=3e-6, abs=3e-6)


def test_a_tank_with_drawn_parameters_runs_empty_and_stays_so():
    env = gym.make(CUSTOM, system=plant("tanks", vary=0.1))
    states, _, info = states_and_rewards(env, np.zeros((30, 2)), seed=0, options={"x0": [0.5] * 4})
    assert states[-1] == pytest.approx(0, abs=1e-5) and info["parameters"]["g"] != 981


def test_the_task_stays_nominal():
    """The thrust's limit, the holding input and this term all follow the mass."""
    terms = {"momentum": {"error": "m*vz"}}
    env = gym.make("KoopmanGym/PlanarQuadrotor-v0", vary={"m": (1, 1)}, terms=terms, Q=0, dt=0.1)
    assert env.action_space.high == pytest.approx([0.486 * 9.81] * 2)
    env.reset(options={"x0": np.zeros(6)})
    _, reward, *_, info = env.step([0.486 * 9.81 / 2] * 2)
    fall = (0.486 - 1) * 9.81
    assert info["state"][4] == pytest.approx(0.1 * fall)
    assert reward == pytest.approx(-((0.486 * fall) ** 2) * 0.1**3 / 3, rel=1e-5)


@pytest.mark.slow
def test_each_sub_environment_draws_and_reads_by_itself_and_nothing_compiles(monkeypatch):
    sensors = {"h": {"reads": "gain*cos(x1)", "noise": 0.1}, "x2": 0}
    envs = gym.make_vec("KoopmanGym/VariedDuffing-v0", 4000, sensors=sensors)
    envs.reset(seed=1)
    envs.step(np.zeros(4000))
    monkeypatch.setattr(machine_code, "_compile", pytest.fail)
    _, first = envs.reset(seed=5000)
    readings, *_, info = envs.step(np.zeros(4000))
    drawn, x = info["parameters"], info["state"]
    assert np.array_equal(drawn["load"], first["parameters"]["load"])
    assert stats.kstest(drawn["gain"], stats.uniform(0.6, 0.8).cdf).pvalue > 0.01
    noise = readings[:, 0] - drawn["gain"] * np.cos(x[:, 0])
    assert stats.kstest(noise, stats.norm(0, 0.1).cdf).pvalue > 0.01
    assert np.array_equal(readings[:, 1], x[:, 1])
    together = np.corrcoef(
        [noise, *first["state"].T, *(drawn[k] for k in ("gain", "load", "stiffness"))]
    )
    assert np.abs(together - np.eye(6)).max() < 0.06


def assert_same_info(ours, theirs):
    assert ours.keys() == theirs.keys()
    for key in ours.keys() - {"final_obs"}:
        if isinstance(ours[key], dict):
            assert_same_info(ours[key], theirs[key])
        else:
            rows = ours.get(f"_{key}", slice(None))
            np.testing.assert_allclose(ours[key][rows], theirs[key][rows], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_info_is_gymnasiums(mode):
    name, keywords = "KoopmanGym/SensedReactor-v0", {"max_episode_steps": 2}
    native = gym.make_vec(name, 3, autoreset_mode=mode, **keywords)
    sync = gym.make_vec(name, 3, "sync", {"autoreset_mode": mode}, **keywords)
    options = {"parameters": {"T_feed": 340}}
    assert_same_info(
        native.reset(seed=3, options=options)[1], sync.reset(seed=3, options=options)[1]
    )
    for _ in range(5):
        assert_same_info(*(envs.step(np.full((3, 1), 300.0))[4] for envs in (native, sync)))
    readings, info = native.reset(seed=3, options={"parameters": {"T_feed": [1, 2, 3]}})
    assert info["parameters"]["T_feed"].tolist() == [1, 2, 3]
    again = native.reset(seed=3, options={"parameters": info["parameters"]})
    assert np.array_equal(again[0], readings)


@pytest.mark.slow
def test_steps_that_need_substeps_have_their_own_draws():
    system = load_system("VariedDuffing", vary={"stiffness": (50, 500), "load": (-9, 9)})
    native, sync = (gym.make_vec(CUSTOM, 20, mode, system=system) for mode in (None, "sync"))
    for envs in (native, sync):
        envs.reset(seed=0)
    for actions in np.ones((3, 20, 1)):
        assert native.step(actions)[0] == pytest.approx(sync.step(actions)[0], rel=1e-6, abs=1e-6)


def test_reset_fixes_parameters_for_one_episode():
    env = gym.make("KoopmanGym/VariedPlanarQuadrotor-v0")
    drawn = env.reset(seed=0)[1]["parameters"]
    assert env.reset(seed=0, options={"parameters": {"m": 2}})[1]["parameters"] == drawn | {"m": 2}
    assert env.reset(seed=0)[1]["parameters"] == drawn
    for given, message in (
        ({"mass": 1}, "Unknown parameter 'mass'"),
        ({"g": 1}, "parameters.g is not drawn"),
        ({"m": 0}, "undefined for m = 0"),
        ({"m": np.nan}, "parameters.m must be finite"),
        ([1, 2, 3], "must be a dict"),
    ):
        with pytest.raises(InputError, match=message):
            env.reset(options={"parameters": given})


def test_options_that_do_nothing_get_a_warning():
    env = gym.make("KoopmanGym/TuMap-v0")
    with pytest.warns(
        UserWarning, match="Unknown reset option 'params'. Did you mean 'parameters'"
    ):
        assert env.reset(options={"params": {"mu": 0}})[1] == {}
    with pytest.warns(UserWarning, match="TuMap draws none"):
        env.reset(options={"parameters": {"mu": 0}})


def test_a_training_id_keeps_the_nominal_scaling():
    def made(**keywords):
        return gym.make("KoopmanGymRL/CartPole-v0", **keywords).unwrapped

    nominal, varied, sensed = made(), made(vary={"l": (1, 1)}), made(sensors={"th": 0.1, "v": 0})
    assert np.array_equal(varied.view.scale, nominal.view.scale)
    assert not np.allclose(made(l=1).view.scale, nominal.view.scale)
    assert varied.reward_factor == sensed.reward_factor == nominal.reward_factor
    assert sensed.view.observables == ("cos(th)", "sin(th)", "v")
    observation, info = sensed.reset(seed=0)
    assert observation[2] == pytest.approx(info["state"][1] / nominal.view.scale[1])
    assert sensed.view.states(observation) == pytest.approx(info["state"][[2, 1]], abs=0.4)


def test_a_lifting_is_of_the_readings():
    env = gym.make("KoopmanGym/SensedManifold-v0", sensors={"x2": 1, "x1": 0})
    x2, x1 = env.reset(seed=0)[0]
    assert LiftObservation(env).reset(seed=0)[0] == pytest.approx([x1, x2, x1**2])
    with pytest.raises(InputError, match=r"uses w, but the readings are \(x, th\)"):
        LiftObservation(gym.make("KoopmanGym/SensedCartPole-v0"), ["x", "w"])
