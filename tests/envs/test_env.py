import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from reference import env_id
from stable_baselines3.common.env_checker import check_env as check_sb3_env

from koopman_gym import InputError
from koopman_gym.systems.catalogue import CATALOGUE

EXAMPLE = env_id("UnstableManifold")


def run(env, action, x0):
    env.reset(options={"x0": x0})
    steps = [env.step(action)]
    while not any(steps[-1][2:4]):
        steps.append(env.step(action))
    return steps


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|dtype float64)")
@pytest.mark.parametrize("name", CATALOGUE)
def test_both_checkers_pass(name):
    env = gym.make(env_id(name))
    check_env(env.unwrapped)
    check_sb3_env(env)
    assert gym.envs.registration.EnvSpec.from_json(env.spec.to_json()).id == env_id(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", CATALOGUE)
def test_a_pickled_copy_goes_on_alike(name):
    env = gym.make(env_id(name), render_mode="rgb_array")
    env.reset(seed=1)
    env.step(env.action_space.sample())
    twin = pickle.loads(pickle.dumps(env))
    for action in ("step", "reset"):
        a, b = (
            e.step(e.action_space.sample()) if action == "step" else e.reset() for e in (env, twin)
        )
        np.testing.assert_equal(a, b)


@pytest.mark.slow
def test_ids_work_in_fresh_subprocesses_without_heavy_imports():
    program = f"""
import sys, gymnasium as gym
gym.make("koopman_gym:{EXAMPLE}").reset()
assert not {{"torch", "numba", "control", "matplotlib", "casadi"}} & set(sys.modules)
envs = gym.make_vec("koopman_gym:{EXAMPLE}", 2, "async", vector_kwargs={{"context": "spawn"}})
envs.reset(seed=0, options={{"x0": [1, 1]}})
print(envs.step([[0], [0]])[0][1, 0])
envs.close()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert float(done.stdout or "nan") == pytest.approx(np.exp(-0.01)), done.stderr


def test_one_seed_covers_starts_and_random_actions():
    draws = []
    for _ in range(2):
        env = gym.make(EXAMPLE)
        draws.append([*env.reset(seed=3)[0], *env.action_space.sample()])
    assert draws[0] == draws[1]
    assert draws[0][0] / 5 != pytest.approx(draws[0][2] / 60)


def test_the_return_is_minus_the_integrated_cost():
    steps = run(gym.make(env_id("QuadraticManifold"), Q=[1, 0], R=2), 0.5, [2, 0])
    assert (len(steps), steps[-1][2:4]) == (500, (False, True))
    assert sum(step[1] for step in steps) == pytest.approx(-40 * (1 - np.exp(-5)) - 25, rel=1e-9)


@pytest.mark.parametrize("horizon", [7, 700])
def test_max_episode_steps_sets_the_horizon(horizon):
    assert len(run(gym.make(env_id("TuMap"), max_episode_steps=horizon), 0, [1, 1])) == horizon


def test_cost_is_charged_on_the_clipped_input():
    a, b = (run(gym.make(env_id("TuMap")), u, [1, 1])[0] for u in (5, 1e9))
    np.testing.assert_equal(a, b)
    assert a[1] == -27


@pytest.mark.parametrize("name", ["UnstableManifold", "FiniteTimeBlowup", "LogisticMap"])
def test_a_crash_never_pays(name):
    env = gym.make(env_id(name))
    system = env.unwrapped.system
    steps = run(env, env.action_space.high, system.start[:, 1])
    assert steps[-1][2]
    assert steps[-1][0] in env.observation_space
    corner = np.abs(system.bounds - system.target[:, None]).max(axis=1)
    worst_episode = system.steps * system.dt * (corner @ corner + system.limits[0, 1] ** 2)
    assert -steps[-1][1] == system.crash_cost > worst_episode


@pytest.mark.parametrize(
    "action", [2, 2.0, [2], (2,), np.float32(2), np.array([2]), np.float32([2])]
)
def test_ordinary_forms_of_an_action(action):
    assert run(gym.make(env_id("TuMap")), action, np.array([0, 0]))[0][0].tolist() == [0, 2]


def test_bad_input_leaves_the_state_unchanged():
    env, untouched = gym.make(EXAMPLE, max_episode_steps=1), gym.make(EXAMPLE, max_episode_steps=1)
    env.reset(seed=0)
    untouched.reset(seed=0)
    for action in (np.array([np.nan]), np.array([np.inf]), [1, 2], [[1]], "1", None, 1j):
        with pytest.raises(InputError, match="The action must"):
            env.step(action)
    for x0, message in (([np.nan, 0], "finite"), ([1], r"shape \(2,\)"), ([0, 1e6], "outside")):
        with pytest.raises(InputError, match=message):
            env.reset(seed=9, options={"x0": x0})
    np.testing.assert_equal(env.step([1]), untouched.step([1]))
    np.testing.assert_equal(env.reset(), untouched.reset())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"lamda": 1}, "Did you mean 'lam'.*mu, lam, dt"),
        ({"dt": -1}, "positive"),
        ({"mu": np.nan}, "finite"),
        ({"R": -1}, "positive definite"),
        ({"steps": 1000}, "max_episode_steps"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(InputError, match=message):
        gym.make(EXAMPLE, **keywords)


def test_frames_show_the_state_its_trail_and_the_slow_manifold():
    def count(frame, colour):
        return (np.abs(frame.astype(int) - colour).sum(axis=2) < 30).sum()

    env = gym.make(env_id("QuadraticManifold"), render_mode="rgb_array")
    env.reset(options={"x0": [2, -2]})
    first = env.render()
    for _ in range(30):
        env.step(0)
    later = env.render()
    assert count(later, [214, 39, 40]) > 50
    assert count(first, [31, 119, 180]) == 0 < count(later, [31, 119, 180])
    assert count(first, [42, 157, 92]) > 100
