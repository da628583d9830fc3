import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from reference import env_id

from koopman_gym import InputError, System, evaluate, optimal_cost
from koopman_gym.systems.catalogue import CATALOGUE

# Kelvin and watts: nothing here is of order 1.
HEATER = System(
    {"T": "(P - 4*(T - 293))/900"},
    start={"T": (300, 340)},
    target={"T": 330},
    limits={"P": (0, 500)},
    dt=5,
    R=1e-4,
)


def training_id(name):
    return f"KoopmanGymRL/{name}-v0"


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CATALOGUE, "Custom"])
def test_both_checkers_pass_with_no_warning_and_numbers_are_of_order_one(name):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    env = gym.make(training_id(name), **({"system": HEATER} if name == "Custom" else {}))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_for_sb3(env)
        check_env(env.unwrapped, skip_render_check=True)
    first = [(env.reset(seed=seed)[0], env.step(env.action_space.sample())) for seed in range(50)]
    highest = 4 if env.unwrapped.system.sensors.noise.any() else 2  # Noise has tails.
    assert 0.3 < np.abs([observation for observation, _ in first]).max() < highest
    assert 0.1 < -np.mean([step[1] for _, step in first]) < 10
    assert json.loads(env.spec.to_json())["id"] == training_id(name)


@pytest.mark.slow
def test_it_is_the_same_plant():
    learner, plant = gym.make(training_id("Duffing")), gym.make(env_id("Duffing"))
    learner.reset(seed=4), plant.reset(seed=4)
    limit, rewards = plant.action_space.high, []
    for action in np.random.default_rng(0).uniform(-0.2, 0.2, (30, 1)):
        rewards.append([learner.step(action)[1], plant.step(limit * action)[1]])
        assert learner.unwrapped.state == pytest.approx(plant.unwrapped.state)
    ratios = np.divide(*np.transpose(rewards))
    assert ratios == pytest.approx(ratios[0])
    assert optimal_cost(learner, [1, 1]) == optimal_cost(plant, [1, 1])


def test_units_change_nothing_that_a_learner_sees():
    in_other_units = System(
        {"T": "1000*(1e3*P - 4*(T/1000 - 293))/900"},
        start={"T": (300e3, 340e3)},
        target={"T": 330e3},
        limits={"P": (0, 0.5)},
        dt=5,
        Q=7e-6,
        R=7e2,
    )
    one, other = (gym.make(training_id("Custom"), system=s) for s in (HEATER, in_other_units))
    assert one.reset(seed=0)[0] == pytest.approx(other.reset(seed=0)[0], rel=1e-5)
    for action in np.random.default_rng(0).uniform(-1, 1, (20, 1)):
        assert np.append(*one.step(action)[:2]) == pytest.approx(
            np.append(*other.step(action)[:2]), rel=1e-5
        )


@pytest.mark.slow
@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode)[:2])
def test_the_vector_environment_follows_the_single_one(mode):
    name, keywords = training_id("FiniteTimeBlowup"), {"episode_steps": 15}
    native = gym.make_vec(name, 8, autoreset_mode=mode, **keywords)
    sync = gym.make_vec(name, 8, "sync", {"autoreset_mode": mode}, **keywords)
    np.testing.assert_array_equal(native.reset(seed=2)[0], sync.reset(seed=2)[0])
    endings = np.zeros(2, int)
    for actions in np.random.default_rng(0).uniform(-0.3, 0.7, (60, 8, 1)).astype(np.float32):
        ours, theirs = native.step(actions)[:4], sync.step(actions)[:4]
        for mine, expected in zip(ours, theirs, strict=True):
            assert mine == pytest.approx(expected, rel=1e-4, abs=1e-6)
        endings += np.sum(ours[2:], axis=1)
    assert endings.all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["UnstableManifold", "BilinearManifold", "Duffing", "Pendulum"])
def test_a_good_episode_stays_inside_the_walls_and_beats_a_crash(name):
    env = gym.make(training_id(name))
    limits = env.unwrapped.view.limits[0]

    def discounted_return(start, actions):
        env.reset(options={"x0": start})
        total = 0.0
        for step, action in enumerate(actions):
            _, reward, crashed, truncated, _ = env.step(action)
            total += 0.99**step * reward
            if crashed or truncated:
                return total, crashed

    good = evaluate(env_id(name), "koopman-hjb", episodes=10, trajectories=True, optimum=False)
    for episode in good.trajectories:
        start = episode.states[0]
        value, crashed = discounted_return(start, np.interp(episode.inputs, limits, [-1, 1]))
        assert not crashed
        assert all(value > discounted_return(start, [flat_out] * 999)[0] for flat_out in (-1, 1))


def test_what_a_trained_model_depends_on_stays_fixed():
    env = gym.make(training_id("UnstableManifold"))
    assert env.reset(options={"x0": [-5, 5]})[0] == pytest.approx([-(3**0.5), 3**0.5])
    assert env.unwrapped.view.inputs([0.5]) == pytest.approx([30])


def test_keywords_reach_the_plant_and_the_users_names_win():
    assert gym.make(training_id("TuMap"), R=3).unwrapped.system.R[0, 0] == 3
    room = System({"x": "u - x/wall"}, parameters={"wall": 2}, start=1, limits={"u": 1}, dt=0.1)
    env = gym.make(training_id("Custom"), system=room, wall=0.3)
    assert env.unwrapped.system.parameters["wall"] == 0.3
    with pytest.raises(InputError, match="episode_steps"):
        gym.make(training_id("TuMap"), episode_steps=0)
