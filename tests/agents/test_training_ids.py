"""Agents that work in the plant's units, on a training id's scaled ones."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

from koopman_agents.kooc import KOOC
from koopman_gym import (
    evaluate,
    make_agent,
    optimal_cost,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TRAINING = "KoopmanGymRL/TuMap-v0"


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: make_agent("lqr", TRAINING),
        lambda: make_agent("optimal", gym.make(TRAINING)),
        lambda: make_agent("nmpc", DummyVecEnv([lambda: gym.make(TRAINING)])),
        lambda: KOOC(gym.make_vec(TRAINING, 2)),
    ],
)
def test_an_agent_from_a_training_id_warns_unless_its_units_are_seen_to(make):
    agent, env = make(), gym.make(TRAINING)
    observation = env.reset(seed=0)[0]
    for call in (agent, agent.predict, lambda x: agent.predict([x, x], None, True)):
        with pytest.warns(RuntimeWarning, match=r"view\.policy\(agent\)"):
            call(observation)
    score = evaluate(env, agent, 2, optimum=False)
    through = evaluate(env, env.unwrapped.view.policy(agent), 2, optimum=False)
    np.testing.assert_allclose(through.costs, score.costs, rtol=1e-4)


def test_an_expert_on_a_training_id_gets_the_optimal_return_through_the_view():
    env = gym.make(TRAINING)
    expert = env.unwrapped.view.policy(make_agent("optimal", env))
    observation, total, ended = env.reset(seed=0)[0], 0.0, False
    best = optimal_cost(env, env.unwrapped.state) * env.unwrapped.reward_factor
    while not ended:
        observation, reward, *endings, _ = env.step(expert.predict(observation)[0])
        total, ended = total + reward, any(endings)
    assert total == pytest.approx(-best, rel=1e-5)


def test_a_method_of_an_agent_on_a_training_id_is_doubted():
    with pytest.warns(RuntimeWarning, match="method of an Agent"):
        evaluate(TRAINING, make_agent("lqr", "TuMap").act, 1, optimum=False)
