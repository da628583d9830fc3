"""Scores through Gymnasium wrappers, against episodes that are stepped here."""

import copy
import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.spaces import Box

from koopman_gym import Agent, InputError, LiftObservation, evaluate, make_agent
from koopman_gym.evaluation.comparison import Entrant, compare

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STEPS = 40
PLANTS = {
    "UnstableManifold": {},
    "LogisticMap": {},
    "Linear": {"A": [[0, 1], [2, -1]], "B": [[1, 0.5], [0, 1]], "limits": [(-3, 9), (-20, 20)]},
}
ONE = np.float64(1)


def make(name="UnstableManifold"):
    return gym.make(f"KoopmanGym/{name}-v0", max_episode_steps=STEPS, **PLANTS[name])


def costs(env, agent, episodes=3):
    return evaluate(env, agent, episodes=episodes, optimum=False).costs


def stepped(env, act, starts):
    totals = []
    for seed, x0 in enumerate(starts):
        observation, total = env.reset(seed=seed, options={"x0": x0})[0], 0
        for _ in range(STEPS):
            observation, reward, *_ = env.step(act(observation))
            total -= reward
        totals.append(total)
    return totals


def filled(env):
    for seed in range(50):
        env.reset(seed=seed)
    return env


class Millimetres(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        space = env.observation_space
        self.observation_space = Box(1000 * space.low + 7, 1000 * space.high + 7, dtype=float)

    def observation(self, observation):
        return 1000 * observation + 7


class Kilonewtons(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space = Box(
            env.action_space.low / 1e3, env.action_space.high / 1e3, dtype=float
        )

    def step(self, action):
        return self.env.step(1000 * action)


class Noisy(gym.ObservationWrapper):
    def __init__(self, env, spread):
        super().__init__(env)
        self.spread = spread

    def observation(self, observation):
        return observation + self.spread * self.np_random.normal(size=observation.shape)


UNITS = {
    "RescaleAction": lambda env: wrappers.RescaleAction(env, -ONE, ONE),
    "RescaleObservation": lambda env: wrappers.RescaleObservation(env, -ONE, ONE),
    "NormalizeObservation": lambda env: filled(wrappers.NormalizeObservation(env)),
    "empty NormalizeObservation": wrappers.NormalizeObservation,
    "FrameStack": lambda env: wrappers.FrameStackObservation(env, 3),
    "TimeAware": lambda env: wrappers.TimeAwareObservation(env, flatten=False),
    "Lift": lambda env: LiftObservation(env, 2),
    "the user's own": lambda env: Kilonewtons(Millimetres(env)),
    "twice, under clipping": lambda env: wrappers.ClipAction(
        wrappers.RescaleAction(Kilonewtons(env), 0 * ONE, 4 * ONE)
    ),
    "CleanRL's": lambda env: wrappers.NormalizeReward(
        wrappers.TransformObservation(
            filled(wrappers.NormalizeObservation(wrappers.ClipAction(env))),
            lambda x: np.clip(x, -100, 100),
            None,
        )
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("wrap", UNITS)
def test_a_change_of_units_does_not_change_a_designed_agents_cost(wrap, plant):
    expected = costs(make(plant), "lqr")
    env = UNITS[wrap](make(plant))
    for agent in ("lqr", make_agent("lqr", env)):
        np.testing.assert_allclose(costs(env, agent), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: Noisy(env, 0.3),
        lambda env: wrappers.DelayObservation(env, 2),
        lambda env: wrappers.StickyAction(env, 0.5),
    ],
)
def test_noise_and_delay_are_kept(wrap):
    lqr = make_agent("lqr", make())
    result = evaluate(wrap(make()), "lqr", episodes=3, optimum=False)
    np.testing.assert_allclose(result.costs, stepped(wrap(make()), lqr, result.starts))
    assert not np.allclose(result.costs, costs(make(), lqr), rtol=1e-3)
    rescaled = wrappers.RescaleAction(Millimetres(wrap(make())), -ONE, ONE)
    np.testing.assert_allclose(costs(rescaled, "lqr"), result.costs)


def test_noise_keeps_the_units_in_which_it_was_added():
    expected = costs(Noisy(make(), 0.3), "lqr")
    np.testing.assert_allclose(costs(Noisy(Millimetres(make()), 300), "lqr"), expected)


def test_what_a_change_of_units_also_does_near_the_target_is_kept():
    class DeadZone(Millimetres):
        def observation(self, observation):
            return super().observation(observation * (np.abs(observation).max() > 0.05))

    lqr, x0 = make_agent("lqr", make()), [0.01, 0.02]
    expected = stepped(make(), lambda x: lqr(x * (np.abs(x).max() > 0.05)), [x0])
    assert expected != pytest.approx(stepped(make(), lqr, [x0]), rel=0.1)
    scored = evaluate(DeadZone(make()), lqr, x0=x0, optimum=False)
    np.testing.assert_allclose(scored.costs, expected, rtol=1e-6)


def test_a_narrower_range_of_actions_is_kept():
    narrow = wrappers.TransformAction(make(), lambda a: 12 * a, Box(-1, 1, (1,), float))
    lqr = make_agent("lqr", make())
    expected = costs(make(), lambda x: np.clip(lqr(x), -12, 12))
    assert not np.allclose(expected, costs(make(), lqr))
    np.testing.assert_allclose(costs(narrow, lqr), expected)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.TransformObservation(env, lambda x: 2 * x, None),
        lambda env: wrappers.TransformObservation(env, np.tanh, Box(-1, 1, (2,), float)),
        lambda env: wrappers.TransformAction(env, lambda u: 0.9 * u, None),
        lambda env: wrappers.TransformObservation(env, lambda x: x + 1, Box(-np.inf, np.inf, (2,))),
        lambda env: wrappers.TransformObservation(Noisy(env, 0), lambda x: x + 0.5, None),
    ],
)
def test_an_unclear_wrapper_is_kept_and_reported_everywhere(wrap):
    with pytest.warns(RuntimeWarning, match="lqr: It is not clear whether Transform"):
        result = evaluate(wrap(make()), "lqr", x0=[1, 1])
    assert result.costs == pytest.approx(stepped(wrap(make()), make_agent("lqr", make()), [[1, 1]]))
    summary = compare(wrap(make()), {"lqr": Entrant("lqr", {})}, result.starts, 0).summary()
    for place in (
        result.notes,
        [repr(result)],
        summary["notes"],
        summary["agents"]["lqr"]["doubts"],
    ):
        assert "not clear" in " ".join(place)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.TransformObservation(
            env, lambda x: x[:1], Box(-500, 500, (1,), float)
        ),
        lambda env: LiftObservation(env, ["x2", "sin(x1)", "cos(x1)"]),
    ],
)
def test_a_wrapper_that_hides_the_state_is_refused_for_a_designed_agent(wrap):
    with pytest.raises(InputError, match="cannot be undone"):
        costs(wrap(make()), "lqr")


@pytest.mark.slow
def test_an_agent_that_experiments_does_so_in_the_plants_units():
    plain = gym.make("KoopmanGym/TuMap-v0")
    scaled = Millimetres(wrappers.RescaleAction(plain, -ONE, ONE))
    np.testing.assert_allclose(costs(scaled, "kooc-data"), costs(plain, "kooc-data"))
    with pytest.warns(RuntimeWarning, match="experimented"):
        costs(scaled, make_agent("kooc-data", plain))


def test_statistics_are_frozen_and_left_as_they_were():
    normalised = filled(wrappers.NormalizeObservation(make()))
    env = wrappers.RecordEpisodeStatistics(gym.Wrapper(wrappers.NormalizeReward(normalised)))
    before, kooc = copy.deepcopy(vars(normalised.obs_rms)), make_agent("kooc", make())
    for _ in range(2):
        scored = costs(env, lambda z: kooc(z * np.sqrt(before["var"]) + before["mean"]))
        np.testing.assert_allclose(scored, costs(make(), kooc), rtol=1e-5)
    np.testing.assert_equal(vars(normalised.obs_rms), before)
    assert normalised.update_running_mean
    assert env.get_wrapper_attr("return_rms").count < 1
    assert env.episode_count == 0


def test_statistics_are_frozen_in_a_wrapper_that_cannot_be_copied():
    env = filled(wrappers.NormalizeObservation(make()))
    expected, count = costs(env, lambda z: -5 * z[1]), env.obs_rms.count
    env.lock = threading.Lock()
    np.testing.assert_array_equal(costs(env, lambda z: -5 * z[1]), expected)
    assert (env.obs_rms.count, env.update_running_mean) == (count, True)


def test_empty_statistics_are_reported():
    with pytest.warns(RuntimeWarning, match="statistics of NormalizeObservation are empty"):
        costs(wrappers.NormalizeObservation(make()), lambda z: 0.0)


def test_a_users_own_running_statistics_are_kept_and_reported():
    class Centred(gym.Wrapper):
        mean = 1.0

        def step(self, action):
            observation, *rest = self.env.step(action)
            self.mean += 0.01 * (observation - self.mean)
            return observation - self.mean, *rest

    env = Centred(make())
    with pytest.warns(RuntimeWarning, match="Centred shows depends on earlier episodes"):
        first, second = (costs(env, lambda x: -2 * x[1]) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert env.mean == 1.0


def test_a_wrapper_that_only_records_sees_the_scored_steps_in_its_own_units():
    class Log(gym.Wrapper):
        def step(self, action):
            self.actions.append(action)
            return self.env.step(action)

    env = Log(wrappers.RescaleAction(make(), -ONE, ONE))
    env.actions, before = [], str(env)
    result = evaluate(env, "kooc", episodes=1, trajectories=True, optimum=False)
    np.testing.assert_allclose(60 * np.array(env.actions), result.trajectories[0].inputs, atol=1e-9)
    assert str(env) == before


def test_a_lambda_that_captures_the_environment_or_a_generator():
    plant, rng = make(), np.random.default_rng(0)
    env = wrappers.TransformObservation(plant, lambda _: plant.unwrapped.state, None)
    np.testing.assert_allclose(costs(env, lambda x: -3 * x[1]), costs(plant, lambda x: -3 * x[1]))
    noisy = wrappers.TransformObservation(plant, lambda x: x + rng.normal(size=2), None)
    first, second = (evaluate(noisy, "lqr", 2, x0=[1, 1], optimum=False).costs for _ in range(2))
    assert first[0] != first[1]
    np.testing.assert_array_equal(first, second)
    assert rng.random() == np.random.default_rng(0).random()


def test_discrete_actions():
    env = wrappers.TransformAction(make(), lambda k: np.array([5.0 * k]), gym.spaces.Discrete(2))
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(costs(env, lambda x: 1), costs(make(), lambda x: 5.0))
    with pytest.raises(InputError, match="cannot be undone"):
        costs(env, "lqr")


def test_an_agent_of_the_users_own_is_told_that_its_wrappers_were_undone():
    class Scaled(Agent):
        def act(self, observation):
            return np.array([-0.1 * observation[1]])

    env = gym.wrappers.RescaleAction(gym.make("KoopmanGym/TuMap-v0"), np.float64(-1), np.float64(1))
    with pytest.warns(RuntimeWarning, match="pass its `act` instead"):
        undone = evaluate(env, Scaled(env), episodes=3)
    through = evaluate(env, Scaled(env).act, episodes=3)
    assert through.costs == pytest.approx(evaluate("TuMap", lambda x: -0.5 * x[1], 3).costs)
    assert undone.costs == pytest.approx(evaluate("TuMap", lambda x: -0.1 * x[1], 3).costs)
