"""The JAX driver, against the Gymnasium environments and finite differences."""

from pathlib import Path

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from koopman_gym import InputError, System, jax_env
from koopman_gym.adapters import jax_step
from koopman_gym.envs.step_count import StepCounter

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)
PLANTS = Path(__file__).parents[1] / "plants"


@pytest.fixture
def float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def check_follows_gymnasium(env_id, accuracy, steps=12, **keywords):
    """Step by step from the same states, with random actions past the limits."""
    ours, theirs = jax_env(env_id, **keywords), gym.make(env_id, **keywords)
    system, rng, endings = ours.system, np.random.default_rng(0), set()
    reward_size = 1.0 if ours.view else system.scales.cost
    sizes = 1.0 if ours.view else system.scales.states
    for seed in range(3):
        drawn = list(theirs.reset(seed=seed)[1].get("parameters", {}).values())
        state = ours.reset(KEY)[1].replace(parameters=jnp.array(drawn))
        for _ in range(steps):
            action = 1.2 * rng.uniform(theirs.action_space.low, theirs.action_space.high)
            state = state.replace(state=jnp.array(theirs.unwrapped.state))
            _, state, reward, *ended, info = ours.step(KEY, state, action)
            observation, true_reward, *truly_ended, _ = theirs.step(action)
            assert ended == truly_ended
            assert reward == pytest.approx(true_reward, rel=accuracy, abs=accuracy * reward_size)
            seen = pytest.approx(observation / sizes, rel=accuracy, abs=accuracy)
            assert ended[0] or np.asarray(info["final_observation"]) / sizes == seen
            if any(ended):
                assert state.time == 0
                endings.add(tuple(map(bool, ended)))
                break
    return endings


def test_a_map_with_a_terminal_cost(float64):
    endings = check_follows_gymnasium("KoopmanGym/TuMap-v0", 1e-12, Qf=7, max_episode_steps=5)
    assert endings == {(False, True)}


def test_a_flow_that_blows_up(float64):
    assert (True, False) in check_follows_gymnasium("KoopmanGym/FiniteTimeBlowup-v0", 1e-6, 100)


def test_a_training_id_with_an_angle_and_draws(float64):
    check_follows_gymnasium("KoopmanGymRL/Pendulum-v0", 1e-6, vary=0.2)


def test_a_plant_whose_substep_is_too_long_to_compile(float64, monkeypatch):
    monkeypatch.setattr(jax_step, "_LONG_PROGRAM", 0)
    check_follows_gymnasium("KoopmanGym/VariedDuffing-v0", 1e-6)


def test_float32():
    check_follows_gymnasium("KoopmanGymRL/Reactor-v0", 1e-4)
    with pytest.raises(InputError, match="jax_enable_x64"):
        jax_env(
            System(
                {"p": "1e5 - p + u"}, start=(1e5, 1e5 + 1), target=[1e5], limits={"u": 1}, dt=0.1
            )
        )


def test_starts_draws_kicks_and_sensor_noise_under_vmap():
    system = System(
        {"x": "a*x"},
        parameters={"a": 1},
        time="discrete",
        limits={"u": 1},
        start=(1, 3),
        vary={"a": (0, 1)},
        noise=0.3,
        sensors={"y": {"reads": "2*x", "noise": 0.1}},
    )
    env, keys = jax_env(system), jax.random.split(KEY, (2, 20_000))
    readings, first = jax.vmap(env.reset)(keys[0])
    second = jax.vmap(env.step)(keys[1], first, jnp.zeros((20_000, 1)))[1]
    kicks = second.state - first.parameters * first.state
    samples = np.hstack([first.state, first.parameters, readings - 2 * first.state, kicks])
    assert samples.mean(axis=0) == pytest.approx([2, 0.5, 0, 0], abs=0.015)
    assert samples.std(axis=0) == pytest.approx([3**-0.5, 12**-0.5, 0.1, 0.3], rel=0.02)
    assert np.corrcoef(samples.T) == pytest.approx(np.eye(4), abs=0.03)


def test_an_episodes_gradient_is_that_of_the_gymnasium_environment(float64):
    env, plain = jax_env("VariedDuffing"), gym.make("KoopmanGym/VariedDuffing-v0")

    def total(point):
        def step(state, _):
            _, state, reward, *_ = env.step(KEY, state, point[0] * state.state[:1])
            return state, reward

        first = env.reset(KEY)[1].replace(state=point[1:3], parameters=point[3:])
        return jax.lax.scan(step, first, length=20)[1].sum()

    def true_total(point):
        drawn = dict(zip(env.system.vary, point[3:], strict=True))
        x, _ = plain.reset(options={"x0": point[1:3], "parameters": drawn})
        rewards = []
        for _ in range(20):
            x, reward, *_ = plain.step(point[0] * x[:1])
            rewards.append(reward)
        return sum(rewards)

    point, nudges = np.array([-2, 1.5, -0.5, 1.1, 0.9, 0.2]), 1e-4 * np.eye(6)
    slopes = [(true_total(point + nudge) - true_total(point - nudge)) / 2e-4 for nudge in nudges]
    assert np.asarray(jax.grad(total)(point)) == pytest.approx(slopes, rel=1e-4)


def test_the_derivative_at_rest_has_the_fast_mode(float64):
    equations = {"x": "-200*x + sin(y)", "y": "-y + u"}
    env = jax_env(System(equations, start=1, limits={"u": 1}, dt=0.1))
    state = env.reset(KEY)[1]
    slopes = jax.jacobian(lambda x: env.step_env(KEY, state.replace(state=x), 0.0)[0])(jnp.zeros(2))
    assert np.asarray(slopes) == pytest.approx(scipy.linalg.expm([[-20, 0.1], [0, -0.1]]), abs=1e-6)


def test_mistakes_and_the_count_of_steps():
    with StepCounter() as counter:
        env = jax_env("TuMap")
        assert counter.read().uncountable
    state = env.reset(KEY)[1]
    assert np.isnan(env.step(KEY, state, jnp.nan)[2])
    with pytest.raises(InputError, match="vmap"):
        env.step(KEY, state, jnp.zeros((4, 1)))
    with pytest.raises(InputError, match="wrappers"):
        jax_env(gym.make("KoopmanGym/TuMap-v0"))
    with pytest.warns(RuntimeWarning, match="root"):
        jax_env(PLANTS / "tanks.toml")


def test_under_gymnaxs_wrappers():
    wrappers = pytest.importorskip("gymnax.wrappers")
    env = jax_env("KoopmanGymRL/TuMap-v0")
    logged = wrappers.LogWrapper(wrappers.FlattenObservationWrapper(env))
    params = logged.default_params.replace(max_steps_in_episode=6)

    def step(state, key):
        action = 0.1 * logged.action_space(params).sample(key)
        _, state, reward, _, _, info = logged.step(key, state, action, params)
        return state, (reward, info)

    keys = jax.random.split(KEY, 7)
    _, (rewards, info) = jax.lax.scan(step, logged.reset(KEY, params)[1], keys)
    assert info["returned_episode_lengths"].tolist() == [0] * 5 + [6, 6]
    assert info["returned_episode_returns"][-1] == pytest.approx(float(rewards[:6].sum()), rel=1e-5)
    assert logged.observation_space(params).shape == (2,)
    for made in (wrappers.GymnaxToGymWrapper(env), wrappers.GymnaxToVectorGymWrapper(env, 3)):
        made.reset(seed=0)
        assert made.observation_space.contains(np.asarray(made.step(made.action_space.sample())[0]))
