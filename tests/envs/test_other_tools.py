"""What TorchRL, Minari and python-control rely on."""

import control
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import koopman_gym
from koopman_gym import InputError, System, load_system
from koopman_gym.systems.lookup import system_of

CUSTOM = "KoopmanGym/Custom-v0"
LAG = System({"x": "-x + u"}, start=1, limits={"u": 1}, dt=0.1, steps=20)


@pytest.mark.parametrize("keyword", ["frameskip", "from_pixels"])
@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [("KoopmanGym/TuMap-v0", {}), ("KoopmanGymRL/TuMap-v0", {}), (CUSTOM, {"system": LAG})],
)
def test_torchrls_keywords_are_refused_in_the_words_that_it_looks_for(env_id, keywords, keyword):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{keyword}'") as caught:
        gym.make(env_id, **keywords, **{keyword: 1})
    assert isinstance(caught.value, InputError)


def restored(spec):
    return EnvSpec.from_json(spec.to_json())


def test_a_registered_systems_spec_is_json_and_its_target_follows_a_parameter():
    for _ in range(2):
        koopman_gym.register("Lab/Logistic-v0", load_system("LogisticMap"))
    assert system_of(gym.make(restored(gym.spec("Lab/Logistic-v0")))) == load_system("LogisticMap")
    env = gym.make("Lab/Logistic-v0", r=3.2)
    for made in (env, gym.make(restored(env.spec))):
        assert system_of(made) == load_system("LogisticMap", r=3.2)
        assert system_of(made).target == pytest.approx(1 - 1 / 3.2)


@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        (CUSTOM, {"system": LAG, "R": np.eye(1) * 3, "max_episode_steps": 50}),
        ("KoopmanGym/Linear-v0", {"A": -np.eye(2), "B": np.ones((2, 1))}),
    ],
)
def test_a_spec_with_objects_for_keywords_is_json(env_id, keywords):
    env, envs = gym.make(env_id, **keywords), gym.make_vec(env_id, 2, **keywords)
    assert system_of(gym.make(restored(env.spec))) == system_of(env)
    assert gym.make_vec(restored(envs.spec)).system == system_of(env)


def length(env):
    env.reset(seed=0)
    ends = [np.any(env.step(np.zeros(env.action_space.shape))[3]) for _ in range(120)]
    return ends.index(True) + 1 if any(ends) else None


@pytest.mark.parametrize(("given", "expected"), [(7, 7), (110, 110), (-1, None)])
@pytest.mark.parametrize(
    ("env_id", "keywords"), [("KoopmanGym/TuMap-v0", {}), (CUSTOM, {"system": LAG})]
)
def test_max_episode_steps_means_the_same_everywhere(env_id, keywords, given, expected):
    keywords = {**keywords, "max_episode_steps": given}
    envs = [gym.make_vec(env_id, 2, mode, **keywords) for mode in ("sync", None)]
    assert [length(env) for env in (gym.make(env_id, **keywords), *envs)] == [expected] * 3


def test_custom_keeps_its_systems_horizon_by_default():
    assert length(gym.make(CUSTOM, system=LAG)) == 20


def test_python_control_sees_and_sets_the_parameters():
    plant = load_system("Duffing").to_control()
    assert plant.params == {"alpha": 1, "beta": 1, "delta": 0.5}
    for params, delta in ((None, 0.5), ({"delta": 2}, 2)):
        linear = control.linearize(plant, [0, 0], [0], params=params)
        np.testing.assert_allclose(linear.A, [[0, 1], [1, -delta]], atol=1e-6)
