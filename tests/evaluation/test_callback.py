import csv

import numpy as np
import pytest

import koopman_gym
from koopman_gym import InputError, evaluate, validate

TRAINING_ID = "KoopmanGymRL/TuMap-v0"


def brief_ppo(env=TRAINING_ID):
    from stable_baselines3 import PPO

    return PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0)


def test_the_callback_logs_the_gap_and_leaves_training_as_it_was(tmp_path):
    from stable_baselines3.common.logger import configure

    model, callback = brief_ppo(), koopman_gym.GapCallback(every=100)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(256, callback)
    with (tmp_path / "progress.csv").open() as file:
        logged = [float(row["eval/gap"]) for row in csv.DictReader(file) if row["eval/gap"]]
    assert callback.steps == [100, 200, 256]
    assert logged == callback.gaps
    assert logged[-1] == pytest.approx(validate(TRAINING_ID, model).gap)
    unwatched = brief_ppo().learn(256)
    np.testing.assert_array_equal(
        model.policy.parameters_to_vector(), unwatched.policy.parameters_to_vector()
    )


def test_the_callback_refuses_another_kind_of_environment_before_training():
    model = brief_ppo("Pendulum-v1")
    with pytest.raises(InputError):
        model.learn(64, koopman_gym.GapCallback())
    assert model.num_timesteps == 0


def test_validation_starts_repeat_and_are_never_scored():
    starts = validate("TuMap", "lqr").starts
    np.testing.assert_array_equal(starts, validate("TuMap", "zero").starts)
    for seed in range(10):
        assert not np.isin(evaluate("TuMap", "lqr", seed=seed).starts, starts).any()
