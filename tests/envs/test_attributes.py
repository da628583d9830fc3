import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from koopman_gym import LiftObservation, SB3VecEnv, load_system

PLAIN, TRAINING = "KoopmanGym/TuMap-v0", "KoopmanGymRL/TuMap-v0"
OTHER = load_system("TuMap", lam=0.2)
OF_VECTORS = {
    "system": OTHER,
    "num_envs": 3,
    "autoreset_mode": AutoresetMode.SAME_STEP,
    "render_mode": "rgb_array",
}
OF_TRAINING = {"system": OTHER, "view": None, "reward_factor": 2.0}


@pytest.mark.parametrize(
    ("make", "changes"),
    [
        (lambda: gym.make(PLAIN).unwrapped, {"system": OTHER, "horizon": 5}),
        (lambda: gym.make(TRAINING).unwrapped, OF_TRAINING),
        (lambda: gym.make_vec(PLAIN, 2), OF_VECTORS),
        (lambda: gym.make_vec(TRAINING, 2), OF_VECTORS | OF_TRAINING),
        (lambda: LiftObservation(gym.make(PLAIN)), {"observables": ("x1",)}),
    ],
)
def test_what_would_be_half_applied_is_refused(make, changes):
    env = make()
    for name, value in changes.items():
        before = getattr(env, name)
        with pytest.raises(AttributeError, match=f"{name} is fixed.*Make another"):
            setattr(env, name, value)
        assert getattr(env, name) is before


def test_a_vector_environment_refuses_a_generator_that_it_would_not_use():
    envs = gym.make_vec(PLAIN, 2)
    with pytest.raises(AttributeError, match="seed"):
        envs.np_random = np.random.default_rng(0)
    assert isinstance(envs.np_random, np.random.Generator)


def test_a_training_id_takes_a_new_render_mode():
    env = gym.make(TRAINING).unwrapped
    env.render_mode = "rgb_array"
    env.reset(seed=0)
    assert env.render().ndim == 3


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync", "async"])
def test_set_attr_refuses_the_system_and_its_keywords(mode):
    envs = SB3VecEnv(gym.make_vec(PLAIN, 2, vectorization_mode=mode), rescale_actions=False)
    for name, value in (("system", OTHER), ("lam", 0.2), ("Q", 3)):
        with pytest.raises(AttributeError, match="Make another"):
            envs.set_attr(name, value)
    envs.set_options({"x0": [1, 1]})
    envs.reset()
    assert envs.step(np.zeros((2, 1)))[0][:, 0].tolist() == [0.9, 0.9]
    envs.close()


@pytest.mark.parametrize("env_id", [PLAIN, TRAINING])
def test_no_two_environments_share_their_metadata(env_id):
    """SyncVectorEnv of Gymnasium 1.1 to 1.3 writes its mode there."""
    gym.make(env_id).metadata["autoreset_mode"] = AutoresetMode.SAME_STEP
    assert "autoreset_mode" not in gym.make(env_id).metadata
