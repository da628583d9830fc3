"""Every way to step our environments, by a known number of steps."""

import multiprocessing

import gymnasium as gym
import numpy as np
import pytest

import koopman_gym
from koopman_gym.envs.step_count import StepCounter

IDS = ["koopman_gym:KoopmanGym/TuMap-v0", "koopman_gym:KoopmanGymRL/TuMap-v0"]


def stepped(env, count):
    env.reset(seed=0)
    for _ in range(count):
        env.step(np.zeros(env.action_space.shape))
    env.close()


@pytest.mark.parametrize("env_id", IDS)
def test_a_single_environment(env_id):
    stepped(gym.make(env_id), 3)
    with StepCounter() as counter:
        stepped(gym.make(env_id), 7)
        assert counter.read() == (7, 0, 0)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("how", ["vector_entry_point", "sync"])
@pytest.mark.parametrize(("mode", "steps"), [("SameStep", 12), ("NextStep", 9)])
def test_a_step_that_only_resets_is_not_counted(env_id, how, mode, steps):
    chosen = {"autoreset_mode": mode}
    keywords = {"vector_kwargs": chosen} if how == "sync" else chosen
    with StepCounter() as counter:
        stepped(gym.make_vec(env_id, 5, how, max_episode_steps=3, **keywords), 12)
        assert counter.read().taken == 5 * steps


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("context", multiprocessing.get_all_start_methods())
def test_other_processes_in_one_count_after_another(context):
    for steps in (4, 6)[: 1 + (context == "forkserver")]:
        with StepCounter() as counter:
            stepped(gym.make_vec(IDS[1], 2, "async", {"context": context}), steps)
            assert counter.read().taken == 2 * steps


@pytest.mark.slow
def test_stable_baselines_on_its_own_vector_environment_and_on_ours():
    from stable_baselines3 import PPO

    for env in (IDS[1], koopman_gym.SB3VecEnv(gym.make_vec(IDS[1], 4, max_episode_steps=5))):
        with StepCounter() as counter:
            model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1)
            model.learn(256, callback=koopman_gym.GapCallback(128, episodes=2))
            count = counter.read()
        assert count.taken == model.num_timesteps == 256 and count.scored > 0


def test_a_score_through_wrappers_is_counted_apart():
    env = gym.wrappers.FrameStackObservation(gym.make(IDS[0], max_episode_steps=10), 2)
    with StepCounter() as counter:
        koopman_gym.evaluate(env, lambda _: [0.0], episodes=3)
        assert counter.read() == (0, 30, 0)
