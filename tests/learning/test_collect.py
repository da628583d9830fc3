"""`collect`"""

import gymnasium as gym
import numpy as np
import pytest
from reference import env_id

from koopman_gym import AgentError, InputError, LiftObservation, collect, design, load_system


@pytest.mark.parametrize("name", ["UnstableManifold", "CartPole", "LogisticMap", "Reactor"])
def test_every_step_is_the_plants_and_is_counted(name):
    system = load_system(name)
    data = collect(name, 300, seed=2)
    assert sum(map(len, data.inputs)) + data.crashes == data.steps == 300
    for x, u, costs in zip(data.states, data.inputs, data.costs, strict=True):
        assert len(x) == len(u) + 1 == len(costs) + 1
        assert (u == u.clip(*system.limits.T)).all()
        step = design.step(system, system.wrapped(x[-2]), u[-1])
        np.testing.assert_allclose(system.difference(x[-1], step.state), 0, atol=1e-6)
        assert costs[-1] == pytest.approx(step.cost)
        assert np.abs(np.diff(x[:, system.angle], axis=0)).max(initial=0) < 1


def test_a_seed_decides_it_and_gives_none_of_a_scores_starts():
    first, again, other = (collect("NoisyManifold", 100, seed=seed) for seed in (0, 0, 1))
    np.testing.assert_array_equal(np.vstack(first.states), np.vstack(again.states))
    assert (first.states[0][0] != other.states[0][0]).all()
    scored = load_system("NoisyManifold").sample_starts(np.random.default_rng(0), 100)
    assert not np.isin(first.states[0][0], scored).any()


def test_it_follows_an_agent_and_adds_a_multiple_of_the_same_excitation():
    def pushes(exploration):
        data = collect("Duffing", 400, lambda x: [-x[1]], exploration)
        assert len(data.states) == 1
        return data.inputs[0][:, 0] + data.states[0][:-1, 1]

    assert not pushes(0).any() and pushes(1).std() > 0.1
    np.testing.assert_allclose(pushes(0.5), pushes(1) / 2, atol=1e-12)


def test_the_input_grows_until_its_effect_shows_through_the_noise():
    quiet, noisy = (np.vstack(collect(name, 800).inputs) for name in ("Duffing", "DoubleWell"))
    assert np.abs(quiet).max() <= 0.5 * 10 and np.mean(np.abs(noisy) == 0.5) > 0.3


def test_sensors_and_training_ids():
    assert collect("SensedCartPole", 50).states[0].shape[1] == 2
    plain, trained = (collect(e, 30) for e in ("TuMap", gym.make("KoopmanGymRL/TuMap-v0")))
    np.testing.assert_array_equal(plain.states[0], trained.states[0])


def test_bad_input():
    with pytest.raises(InputError, match="steps"):
        collect("TuMap", 0)
    with pytest.raises(InputError, match="exploration must be 0 or more"):
        collect("TuMap", exploration=-1)
    with pytest.raises(InputError, match="single environment"):
        collect(gym.make_vec(env_id("TuMap"), 2))
    with pytest.raises(InputError, match="change a shape"):
        collect(LiftObservation(gym.make(env_id("TuMap")), ["x1", "x2", "x1^2"]))
    with pytest.raises(AgentError, match="finite"):
        collect("TuMap", agent=lambda x: [np.nan])
