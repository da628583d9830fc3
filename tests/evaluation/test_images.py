"""Scores through wrappers that show images, or other large observations."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import PPO

from koopman_gym import InputError, evaluate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STEPS, STARTS = 4, [[1, 2], [-2, 0.5]]


def filmed():
    plant = gym.make("KoopmanGym/TuMap-v0", render_mode="rgb_array", max_episode_steps=STEPS)
    return wrappers.AddRenderObservation(plant)


def stepped(env, act):
    totals = np.zeros(len(STARTS))
    for row, x0 in enumerate(STARTS):
        observation = env.reset(options={"x0": x0})[0]
        for _ in range(STEPS):
            observation, reward, *_ = env.step(act(observation))
            totals[row] -= reward
    return totals


@pytest.mark.slow
def test_a_function_sees_the_frames_of_its_own_episode():
    def act(image):
        return np.array([int(image.sum()) % 101 / 101])

    result = evaluate(filmed(), act, x0=STARTS, optimum=False)
    np.testing.assert_allclose(result.costs, stepped(filmed(), act))


class Blocks(gym.ObservationWrapper):
    """The state as an image, which is quick to draw."""

    drawn = 0

    def __init__(self, side=64):
        super().__init__(gym.make("KoopmanGym/TuMap-v0", max_episode_steps=STEPS))
        self.observation_space = gym.spaces.Box(0, 255, (side, side, 3), np.uint8)

    def observation(self, state):
        Blocks.drawn += 1
        levels = np.clip(128 + 40 * np.append(state, 0), 0, 255).astype(np.uint8)
        return np.broadcast_to(levels, self.observation_space.shape).copy()


def test_few_images_are_drawn_and_a_convolutional_model_gets_them_in_batches():
    model = PPO("CnnPolicy", Blocks(), n_steps=64, seed=0)
    expected = stepped(Blocks(), lambda image: model.predict(image, deterministic=True)[0])
    Blocks.drawn = 0
    result = evaluate(Blocks(), model, x0=STARTS, optimum=False)
    np.testing.assert_allclose(result.costs, expected, rtol=1e-5)
    assert Blocks.drawn < 60


def test_a_batch_of_large_images_has_few_rows():
    def act(images):
        assert len(images) <= 5
        return np.zeros((len(images), 1))

    act.batched = True
    evaluate(Blocks(side=480), act, episodes=7, optimum=False)


def test_an_agent_that_needs_the_state_is_refused():
    with pytest.raises(InputError, match="Blocks cannot be undone"):
        evaluate(Blocks(), "lqr", optimum=False)
