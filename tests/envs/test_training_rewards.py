"""A training id's rewards. Users' tuned settings and trained critics depend on their size."""

import gymnasium as gym
import numpy as np
import pytest

from koopman_gym import System

PLANT = System({"x": "x + u"}, time="discrete", start=(2, 2), limits={"u": 4}, bounds=5, R=3)


@pytest.mark.parametrize(("keywords", "typical"), [({}, 0.25), ({"reward_scale": 2}, 2)])
def test_a_typical_first_step_and_a_crash_give_the_documented_rewards(keywords, typical):
    """A typical input is an eighth of the width between the limits."""
    name, keywords = "KoopmanGymRL/Custom-v0", {"system": PLANT, **keywords}
    env, actions = gym.make(name, **keywords), np.float32([[-0.25], [0], [1]])
    rewards = [-typical, -typical * 4 / (4 + 3), -100]
    for action, reward in zip(actions, rewards, strict=True):
        env.reset(seed=0)
        assert env.step(action)[1] == pytest.approx(reward)
    envs = gym.make_vec(name, 3, **keywords)
    envs.reset(seed=0)
    assert envs.step(actions)[1] == pytest.approx(rewards)


def test_the_papers_example_has_the_factor_that_its_starts_and_limits_imply():
    cost_rate = 2 * 5**2 / 3 + (120 / 8) ** 2  # Two states uniform in ±5, and an input within ±60
    factor = gym.make("KoopmanGymRL/UnstableManifold-v0").unwrapped.reward_factor
    assert factor == pytest.approx(0.25 / (cost_rate * 0.1), rel=0.005)
