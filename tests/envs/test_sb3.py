import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from koopman_gym import InputError, SB3VecEnv, load_system

ID = "KoopmanGym/FiniteTimeBlowup-v0"


class Counting(gym.Wrapper):
    level = 0

    def reset(self, *, seed=None, options=None):
        observation, _ = self.env.reset(seed=seed, options=options)
        return observation, {"start": observation[0]}

    def step(self, action):
        *result, info = self.env.step(action)
        if action[0] > 0:
            info["pushed"] = {"by": float(action[0])}
        return *result, info


def sync(mode=AutoresetMode.NEXT_STEP):
    modes = {"autoreset_mode": mode}
    return gym.make_vec(ID, 3, "sync", modes, [Counting], max_episode_steps=12)


def native(mode=AutoresetMode.NEXT_STEP):
    return gym.make_vec(ID, 3, autoreset_mode=mode, max_episode_steps=12)


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("make", [sync, native])
@pytest.mark.parametrize("records", [0, 1])
def test_infos_are_those_of_monitored_single_environments(make, mode, records):
    envs = wrappers.RecordEpisodeStatistics(make(mode)) if records else make(mode)
    ours = SB3VecEnv(envs, rescale_actions=False)
    wrapper = Counting if make is sync else None
    theirs = make_vec_env(lambda: gym.make(ID, max_episode_steps=12), 3, wrapper_class=wrapper)
    for envs in (ours, theirs):
        envs.seed(3)
        envs.set_options([{"x0": [1.9]}, {}, {"x0": [-1]}])
    np.testing.assert_allclose(ours.reset(), theirs.reset())
    assert ours.reset_infos == theirs.reset_infos
    episodes = 0
    for actions in np.random.default_rng(0).uniform(-3, 7, (40, 3, 1)):
        for mine, expected in zip(ours.step(actions)[3], theirs.step(actions)[3], strict=True):
            extra = {"TimeLimit.truncated", "start"}  # Same-step mode adds the reset's info.
            assert mine.keys() - extra == expected.keys() - extra
            assert mine.get("pushed") == expected.get("pushed")
            if "episode" in expected:
                episodes += 1
                for key in "rl":
                    assert mine["episode"][key] == pytest.approx(expected["episode"][key], rel=1e-6)
        assert ours.reset_infos == theirs.reset_infos
    assert episodes > 9


@pytest.mark.parametrize("wrap", [lambda envs: envs, wrappers.RecordEpisodeStatistics])
def test_training_logs_episodes(wrap):
    envs = SB3VecEnv(wrap(gym.make_vec("KoopmanGym/TuMap-v0", 4, max_episode_steps=5)))
    model = PPO("MlpPolicy", envs, n_steps=16, n_epochs=1).learn(64)
    assert [episode["l"] for episode in model.ep_info_buffer] == [5] * 12


@pytest.mark.parametrize("make", [sync, native])
def test_one_option_for_all_and_the_system(make):
    envs = SB3VecEnv(make())
    envs.set_options({"x0": [1.5]})
    assert envs.reset().tolist() == [[1.5]] * 3
    assert envs.reset().tolist() != [[1.5]] * 3
    assert envs.get_attr("system", [0])[0].equations == load_system(ID).equations
    assert not envs.has_attr("nothing")


def test_attributes_of_sub_environments_and_of_vector_wrappers():
    envs = SB3VecEnv(wrappers.RecordEpisodeStatistics(sync()))
    envs.set_attr("level", 2)
    envs.set_attr("level", 5, indices=1)
    assert envs.get_attr("level") == envs.env_method("get_wrapper_attr", "level") == [2, 5, 2]
    assert envs.get_attr("episode_count") == [0] * 3
    assert envs.env_is_wrapped(Counting) == [True] * 3
    assert envs.env_is_wrapped(gym.wrappers.ClipAction) == [False] * 3


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (wrappers.NormalizeObservation, "VecNormalize"),
        (wrappers.NormalizeReward, "SameStep"),
        (wrappers.DictInfoToList, "Remove"),
        (wrappers.ClipAction, "unbounded"),
    ],
)
def test_wrappers_that_cannot_be_served_are_refused_at_once(wrap, message):
    with pytest.raises(InputError, match=message):
        SB3VecEnv(gym.vector.VectorWrapper(wrap(native())))
