"""The length of an episode, in the spec and in fact."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeAwareObservation

from koopman_gym import System
from koopman_gym.envs.env import KoopmanEnv

# It stays where it starts, so only the terminal cost tells one step from another.
STILL = System({"x": "x + u"}, time="discrete", start=1, limits={"u": 1}, steps=20, Qf=50)
TRAINING, CUSTOM = "KoopmanGymRL/Custom-v0", "KoopmanGym/Custom-v0"


def rewards_until_truncated(env):
    env.reset(seed=0)
    rewards = []
    for _ in range(120):
        _, reward, _, truncated, _ = env.step(np.zeros(env.action_space.shape))
        rewards.append(np.ravel(reward)[0])
        if np.any(truncated):
            break
    return np.array(rewards)


@pytest.mark.parametrize(
    ("env_id", "keywords", "expected"),
    [
        (CUSTOM, {}, 20),
        (TRAINING, {}, 20),
        (TRAINING, {"episode_steps": 31}, 31),
        (TRAINING, {"max_episode_steps": 7}, 7),
        (TRAINING, {"max_episode_steps": 45}, 45),
    ],
)
def test_the_spec_and_the_terminal_cost_follow_the_length(env_id, keywords, expected):
    env = gym.make(env_id, system=STILL, **keywords)
    native, sync = (gym.make_vec(env_id, 2, m, system=STILL, **keywords) for m in (None, "sync"))
    assert env.spec.max_episode_steps == native.spec.max_episode_steps == expected
    assert TimeAwareObservation(env).max_timesteps == expected
    for made in (env, native, sync, gym.make(env.spec), gym.make_vec(native.spec)):
        rewards = rewards_until_truncated(made)
        np.testing.assert_allclose(rewards / rewards[0], [1] * (expected - 1) + [51])


def test_a_training_id_of_the_catalogue_has_its_length_in_its_spec():
    assert gym.make("KoopmanGymRL/Duffing-v0").spec.max_episode_steps == 100


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_minus_one_ends_no_training_episode(make):
    rewards = rewards_until_truncated(make(TRAINING, system=STILL, max_episode_steps=-1))
    np.testing.assert_allclose(rewards / rewards[0], np.ones(120))


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_two_lengths_that_differ_get_a_warning(make):
    with pytest.warns(UserWarning, match="episode_steps=5 has no effect"):
        env = make(TRAINING, system=STILL, episode_steps=5, max_episode_steps=9)
    assert len(rewards_until_truncated(env)) == 9
    with pytest.warns(UserWarning, match="max_episode_steps=20 .* steps=50 has no effect"):
        make(make(CUSTOM, system=STILL).spec, steps=50)


def test_a_users_own_registration_sets_the_length_too():
    spec = gym.envs.registration.EnvSpec("Own-v0", lambda: KoopmanEnv(STILL), max_episode_steps=33)
    rewards = rewards_until_truncated(gym.make(spec))
    np.testing.assert_allclose(rewards / rewards[0], [1] * 32 + [51])
