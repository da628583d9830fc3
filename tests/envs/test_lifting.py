import pickle

import gymnasium as gym
import numpy as np
import pytest
from reference import env_id

from koopman_gym import InputError, LiftObservation, VectorLiftObservation, evaluate, make_agent


def test_a_linear_law_on_lifted_observations_is_kooc():
    env = pickle.loads(pickle.dumps(LiftObservation(gym.make(env_id("UnstableManifold")))))
    assert env.reset(options={"x0": [-5, 5]})[0].tolist() == [-5, 5, 25]
    gain = make_agent("kooc", env).gain
    assert evaluate(env, lambda y: -gain @ y, episodes=2).gap < 1e-6


def test_chosen_observables():
    env = gym.make(env_id("Pendulum"))
    assert LiftObservation(env, 2).observables == ("x1", "x2", "x1^2", "x1*x2", "x2^2")
    assert LiftObservation(env, ["cos(x1)"]).reset(options={"x0": [0, 1]})[0] == [1]
    with pytest.raises(InputError, match="Choose the observables"):
        LiftObservation(env)


@pytest.mark.parametrize("mode", ["sync", "vector_entry_point"])
def test_the_vector_wrapper_lifts_final_observations_too(mode):
    same_step = {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP}
    keywords = {"vector_kwargs": same_step} if mode == "sync" else same_step
    envs = VectorLiftObservation(
        gym.make_vec(env_id("TuMap"), 2, mode, max_episode_steps=1, **keywords)
    )
    envs.reset(options={"x0": [1, 0]})
    observations, *_, info = envs.step(np.zeros((2, 1)))
    assert observations[:, 2] == pytest.approx(observations[:, 0] ** 2)
    assert info["final_obs"][1] == pytest.approx([0.9, 0.31, 0.81])


def test_scaled_observations_are_not_lifted_as_if_they_were_states():
    training = "KoopmanGymRL/TuMap-v0"
    with pytest.raises(InputError, match="lifted"):
        LiftObservation(gym.make(training))
    for mode in ("sync", None):
        with pytest.raises(InputError, match="lifted"):
            VectorLiftObservation(gym.make_vec(training, 2, mode))
