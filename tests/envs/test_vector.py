import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers
from reference import env_id

from koopman_gym import InputError
from koopman_gym.envs.vector import KoopmanVectorEnv
from koopman_gym.systems.catalogue import CATALOGUE

EXAMPLE = env_id("UnstableManifold")


def both(name, count, mode=AutoresetMode.NEXT_STEP, **keywords):
    native = gym.make_vec(env_id(name), count, autoreset_mode=mode, **keywords)
    assert isinstance(native, KoopmanVectorEnv)
    modes = {"autoreset_mode": mode}
    return native, gym.make_vec(env_id(name), count, "sync", vector_kwargs=modes, **keywords)


def assert_same(ours, theirs):
    for a, b in zip(ours[:-1], theirs[:-1], strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9)
    assert ours[-1].keys() == theirs[-1].keys()
    if "final_obs" in ours[-1]:
        np.testing.assert_equal(ours[-1]["_final_obs"], theirs[-1]["_final_obs"])
        for a, b in zip(ours[-1]["final_obs"], theirs[-1]["final_obs"], strict=True):
            assert a is b is None or np.allclose(a, b, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("name", "horizon"), [("UnstableManifold", 35), ("LogisticMap", 4)])
def test_agrees_with_sync_through_terminations_and_truncations(name, horizon, mode):
    native, sync = both(name, 70, mode, max_episode_steps=horizon)
    assert native.metadata["autoreset_mode"] is mode
    assert_same(native.reset(seed=5), sync.reset(seed=5))
    endings = np.zeros(2)
    for _ in range(80):
        actions = 1.2 * native.action_space.sample()
        result = native.step(actions)
        assert_same(result, sync.step(actions))
        endings += result[2].sum(), result[3].sum()
        if mode is AutoresetMode.DISABLED and (ended := result[2] | result[3]).any():
            options = {"reset_mask": ended}
            assert_same(native.reset(options=options), sync.reset(options=dict(options)))
            assert list(options) == ["reset_mask"]
    assert endings.min() > 10


@pytest.mark.slow
@pytest.mark.parametrize("name", CATALOGUE)
def test_every_id_has_a_native_vector_environment(name):
    native, sync = both(name, 3)
    assert_same(native.reset(seed=[4, 0, 9]), sync.reset(seed=[4, 0, 9]))
    for _ in range(5):
        actions = native.action_space.sample()
        assert_same(native.step(actions), sync.step(actions))


def test_starts_are_those_of_sync_to_the_last_bit():
    native, sync = both("UnstableManifold", 2)
    assert_same(native.reset(seed=1), sync.reset(seed=1))
    for _ in range(600):
        np.testing.assert_equal(native.reset(), sync.reset())


def test_seeds_of_any_size_give_numpys_own_streams():
    seeds = [0, 1, 2**32 - 1, 2**32, 2**63 + 5, 2**64 - 1, 2**64, 2**200]
    seeds += np.random.default_rng(0).integers(2**62, size=200).tolist()
    envs = gym.make_vec(EXAMPLE, len(seeds))
    expected = [envs.system.sample_starts(np.random.default_rng(seed), 1)[0] for seed in seeds]
    np.testing.assert_array_equal(envs.reset(seed=seeds)[0], expected)


def test_x0_for_all_or_for_each_and_with_a_mask():
    envs = gym.make_vec(EXAMPLE, 2)
    assert envs.reset(options={"x0": [1, 2]})[0].tolist() == [[1, 2], [1, 2]]
    options = {"x0": [[3, 4], [5, 6]], "reset_mask": np.array([False, True])}
    assert envs.reset(options=options)[0].tolist() == [[1, 2], [5, 6]]


def test_a_blow_up_does_not_disturb_its_neighbours():
    results = []
    for middle in (9.9, 0.1):
        envs = gym.make_vec(env_id("FiniteTimeBlowup"), 3, dt=0.3)
        envs.reset(options={"x0": [0.5, middle, -1]})
        results.append(envs.step(np.zeros((3, 1))))
    assert results[0][2].tolist() == [False, True, False]
    assert results[0][0][1] == 10
    for part in range(4):
        np.testing.assert_array_equal(results[0][part][::2], results[1][part][::2])


def test_vector_wrappers_pickling_and_rendering():
    envs = gym.make_vec(EXAMPLE, 2, max_episode_steps=3, render_mode="rgb_array")
    envs = wrappers.RecordEpisodeStatistics(wrappers.NormalizeObservation(envs))
    envs.reset(seed=0)
    steps = [envs.step(np.float32([[1], [2]])) for _ in range(3)]
    np.testing.assert_allclose(steps[-1][4]["episode"]["r"], sum(step[1] for step in steps))
    assert [frame.shape for frame in envs.render()] == [(480, 480, 3)] * 2
    twin = pickle.loads(pickle.dumps(envs.unwrapped))
    assert_same(twin.step([0, 0]), envs.unwrapped.step([0, 0]))


def test_no_horizon():
    envs = gym.make_vec(EXAMPLE, 1, max_episode_steps=-1)
    envs.reset(options={"x0": [0, 0]})
    assert not any(envs.step([0])[3][0] for _ in range(600))


def test_bad_input_changes_nothing():
    envs, untouched = gym.make_vec(EXAMPLE, 2), gym.make_vec(EXAMPLE, 2)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0, 0])
    assert_same(envs.reset(seed=0), untouched.reset(seed=0))
    for actions, message in (([[0], [np.nan]], "row 1"), ([[0, 0]], r"shape \(2, 1\)")):
        with pytest.raises(InputError, match=message):
            envs.step(actions)
    for arguments in (
        {"seed": [1]},
        {"options": {"x0": [[0, 0]] * 3}},
        {"options": {"reset_mask": [1]}},
    ):
        with pytest.raises(InputError):
            envs.reset(**{"seed": 7, **arguments})
    assert_same(envs.step([1, 2]), untouched.step([1, 2]))
    assert_same(envs.reset(), untouched.reset())
