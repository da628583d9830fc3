import pickle

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from gymnasium.vector import AutoresetMode
from reference import env_id

import koopman_gym
from koopman_gym import InputError, System, evaluate, load_system
from koopman_gym.simulation.splitmix import ALL_BITS, GOLDEN, scrambled

CUSTOM = "KoopmanGym/Custom-v0"


def still(noise, **settings):
    """Nothing but the kicks moves it."""
    equations = {"a": "0", "b": "u", "c": "0"}
    return System(equations, start=0, limits={"u": 1}, dt=0.25, noise=noise, **settings)


def test_the_bits_are_those_of_splitmix64():
    # Its first outputs from the seed 1234567, as other implementations test them
    first = [scrambled((1234567 + k * GOLDEN) & ALL_BITS) for k in (1, 2, 3)]
    assert first == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_kicks_are_independent_gaussians_of_the_stated_size():
    envs = gym.make_vec(CUSTOM, 20_000, system=still([1, 2e-6, 3e6]))
    states = [envs.reset(seed=0)[0]] + [envs.step(np.zeros((20_000, 1)))[0] for _ in range(3)]
    normals = np.hstack(np.diff(states, axis=0) / (np.array([1, 2e-6, 3e6]) * 0.5))
    assert scipy.stats.kstest(normals.ravel(), "norm").pvalue > 0.01
    assert scipy.stats.kurtosis(normals.ravel()) == pytest.approx(0, abs=0.04)
    neighbours = np.hstack([normals[1:], normals[:-1]])  # Seeds that differ by one
    np.testing.assert_allclose(np.cov(neighbours.T), np.eye(18), atol=0.035)


def test_a_map_is_kicked_by_its_noise_whatever_its_dt():
    system = System({"x": "u"}, start=1, limits={"u": 1}, time="discrete", dt=0.01, noise=0.3)
    envs = gym.make_vec(CUSTOM, 20_000, system=system)
    envs.reset(seed=0)
    assert envs.step(np.zeros(20_000))[0].std() == pytest.approx(0.3, rel=0.02)


@pytest.fixture(scope="module")
def pendulum():
    """It has an angle, a bound that kicks cross, and steps that need substeps."""
    equations = {"th": "w", "w": "40*sin(th) + u"}
    settings = {"angle": ["th"], "bounds": {"w": 14}, "noise": [2, 6], "dt": 0.2, "steps": 9}
    return System(equations, start=3, limits={"u": 5}, **settings)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_vector_and_single_agree_through_crashes_and_restarts(pendulum, mode):
    native = gym.make_vec(CUSTOM, 19, autoreset_mode=mode, system=pendulum)
    sync = gym.make_vec(CUSTOM, 19, "sync", {"autoreset_mode": mode}, system=pendulum)
    np.testing.assert_array_equal(native.reset(seed=3)[0], sync.reset(seed=3)[0])
    crashes = 0
    for _ in range(30):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), sync.step(actions)
        for a, b in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-5)
        crashes += ours[2].sum()
        if mode is AutoresetMode.DISABLED and (ended := ours[2] | ours[3]).any():
            native.reset(options={"reset_mask": ended})
            sync.reset(options={"reset_mask": ended})
    assert crashes > 2


@pytest.mark.parametrize("name", ["KoopmanGym/NoisyManifold-v0", "KoopmanGymRL/NoisyManifold-v0"])
def test_the_seed_decides_the_kicks(name):
    env = gym.make(name)

    def after_a_step(seed):
        env.reset(seed=seed, options={"x0": [1, 1]})
        return tuple(env.step(np.zeros(1, np.float32))[0])

    first = [after_a_step(seed) for seed in (5, None, None, 6, 2**70)]
    assert first == [after_a_step(seed) for seed in (5, None, None, 6, 2**70)]
    assert len(set(first)) == 5


def test_noise_changes_no_start_and_none_changes_nothing():
    plain, noisy = (gym.make(env_id("Duffing"), noise=noise) for noise in (0, 0.3))
    for seed in (1, None, None):
        np.testing.assert_array_equal(plain.reset(seed=seed)[0], noisy.reset(seed=seed)[0])
        noisy.step([0.0])
    assert plain.unwrapped.system == load_system("Duffing") != noisy.unwrapped.system


def test_a_pickled_environment_goes_on_with_the_same_kicks():
    env = gym.make(env_id("DoubleWell")).unwrapped
    env.reset(seed=0)
    env.step([0.0])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(env)).step([0])[0], env.step([0])[0])


def test_a_kick_across_a_bound_is_a_crash():
    system = still({"a": 100}, bounds={"a": 0.001})
    env = gym.make(CUSTOM, system=system)
    env.reset(seed=0)
    state, reward, terminated, *_ = env.step([0.0])
    assert (abs(state[0]), reward, terminated) == (0.001, -system.crash_cost, True)


def test_every_way_of_scoring_gives_the_same_kicks(monkeypatch):
    system = load_system("Duffing", noise=[0.3, 1], steps=30, bounds=2.4, Qf=3)
    lqr = koopman_gym.make_agent("lqr", system.replace(Qf=0))

    def batched(x):
        return lqr.predict(x)[0]

    def costs(env, agent):
        return evaluate(env, agent, episodes=40, seed=2, optimum=False).costs

    batched.batched = True
    expected = costs(system, lqr)
    assert 0 < (expected > system.crash_cost).sum() < 30
    framed = gym.wrappers.FrameStackObservation(gym.make(CUSTOM, system=system), 2)
    others = [costs(system, batched), costs(framed, lambda x: lqr(x[-1]))]
    monkeypatch.setattr("koopman_gym.simulation.rollout.COMPILE_FROM_STEPS", 0)
    for other in [*others, costs(system, lqr), costs(system, batched)]:
        np.testing.assert_allclose(other, expected, rtol=1e-7)


def test_a_scored_episode_can_be_replayed_and_no_two_seeds_share_one():
    system = still(1, steps=5)
    ends = {}
    for seed in (0, 1):
        result = evaluate(system, "zero", 3, seed, trajectories=True, optimum=False)
        ends |= {(seed, i): tuple(e.states[1]) for i, e in enumerate(result.trajectories)}
    assert len(set(ends.values())) == 6
    env = gym.make(CUSTOM, system=system)
    env.reset(seed=2**32 + 2)
    assert tuple(env.step([0.0])[0]) == ends[1, 2]


def test_noise_goes_through_a_file_and_follows_a_parameter(tmp_path):
    system = still({"a": "2*sigma", "c": 0.1}, parameters={"sigma": 0.3})
    assert system.replace(sigma=1, noise={"b": 5}).noise.tolist() == [2, 5, 0.1]
    system.save(tmp_path / "plant.toml")
    assert load_system(tmp_path / "plant.toml").noise.tolist() == [0.6, 0, 0.1]


def test_a_parameter_called_noise_stays_the_users():
    system = System({"x": "-noise*x"}, start=1, dt=0.1, parameters={"noise": 1}).replace(noise=2)
    assert (system.parameters["noise"], system.is_noisy) == (2, False)
    assert system.replace(**{"system.noise": 0.5}).noise.tolist() == [0.5]


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (-0.1, "states.x1.noise is a standard deviation"),
        ([0, np.nan], "states.x2.noise must be finite"),
        ([1, 2, 3], r"noise needs one entry for each of \(x1, x2\)"),
        ([[1, 0], [0, 1]], "states.x1.noise must be"),
        ({"x3": 1}, "noise: Unknown name 'x3'"),
    ],
)
def test_bad_noise_is_refused(noise, message):
    with pytest.raises(InputError, match=message):
        gym.make(env_id("Duffing"), noise=noise)
