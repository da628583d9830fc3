from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from reference import env_id
from stable_baselines3 import PPO

from koopman_gym import AgentError, InputError, evaluate, make_agent
from koopman_gym.evaluation import statistics
from koopman_gym.systems.lookup import load_system

EXAMPLE = env_id("UnstableManifold")


class Batched:
    def __init__(self, agent):
        self.agent, self.calls = agent, 0

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert deterministic
        self.calls += 1
        return self.agent.predict(observation)


def by_hand(env, act, x0):
    observation, total, ended = env.reset(options={"x0": x0})[0], 0, False
    while not ended:
        observation, reward, terminated, truncated, _ = env.step(act(observation))
        total, ended = total - reward, terminated or truncated
    return total


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("UnstableManifold", {"limits": 12}),
        ("FiniteTimeBlowup", {}),
        ("FiniteTimeBlowup", {"dt": 0.5}),
        ("LogisticMap", {"limits": 0.1}),
    ],
)
def test_all_paths_give_the_same_scores(name, keywords, monkeypatch):
    env = gym.make(env_id(name), max_episode_steps=30, **keywords)
    agent = make_agent("lqr", env)

    def score(env, agent):
        return evaluate(env, agent, episodes=70, seed=1, optimum=False)

    batched = Batched(agent)
    first, *others = [
        score(e, a) for e, a in ((env, agent), (env, batched), (gym.Wrapper(env), agent))
    ]
    assert batched.calls < 200
    monkeypatch.setattr("koopman_gym.simulation.rollout.COMPILE_FROM_STEPS", 0)
    others += [score(env, agent), score(env, batched), score(env, lambda x: agent(x))]
    np.testing.assert_allclose(first.costs, [by_hand(env, agent, x0) for x0 in first.starts])
    assert first.saturation > 0 or first.diverged.any()
    for other in others:
        np.testing.assert_allclose(other.costs, first.costs, rtol=1e-7)
        np.testing.assert_array_equal(other.diverged, first.diverged)
        assert other.saturation == pytest.approx(first.saturation)


def test_the_gap_is_a_ratio_of_totals_over_shared_starts():
    lqr, zero = (evaluate(EXAMPLE, agent, episodes=20, seed=4) for agent in ("lqr", "zero"))
    np.testing.assert_array_equal(lqr.starts, zero.starts)
    assert lqr.gap == pytest.approx(lqr.costs.sum() / lqr.optimal_costs.sum() - 1)
    assert lqr.gap_interval[0] < lqr.gap < lqr.gap_interval[1]
    assert zero.diverged.all()
    assert zero.costs.min() > load_system(EXAMPLE).crash_cost


@pytest.mark.parametrize("count", [200, 3000])
def test_the_interval_has_the_width_of_the_delta_method(count):
    rng = np.random.default_rng(0)
    optimal = rng.uniform(1, 3, count)
    costs = optimal * rng.uniform(1, 2, count)
    error = np.std(costs - costs.sum() / optimal.sum() * optimal) / optimal.mean() / count**0.5
    assert np.ptp(statistics.gap_interval(costs, optimal)) == pytest.approx(3.92 * error, rel=0.12)


@pytest.mark.parametrize("name", ["UnstableManifold", "Duffing", "LogisticMap"])
def test_a_start_at_the_target_has_no_gap(name):
    result = evaluate(name, "lqr", x0=load_system(name).target)
    assert (result.gap, result.gap_interval, result.optimal_costs[0]) == (0, (0, 0), 0)


def test_wrappers_shape_the_agent_but_not_the_score():
    env = gym.wrappers.RescaleAction(gym.make(EXAMPLE), np.float64(-1), np.float64(1))
    env = gym.wrappers.TransformObservation(env, lambda x: {"double": 2 * x}, None)
    env = gym.wrappers.Autoreset(gym.wrappers.TransformReward(env, lambda _: 7.0))
    kooc = make_agent("kooc", EXAMPLE)
    result = evaluate(env, lambda seen: kooc(seen["double"] / 2) / 60, episodes=3)
    np.testing.assert_allclose(result.costs, evaluate(EXAMPLE, "kooc", episodes=3).costs)
    assert "Recorder" not in str(env)


def test_a_stable_baselines3_model_is_scored_deterministically():
    env = gym.make(env_id("TuMap"))
    model = PPO("MlpPolicy", env, seed=0)
    result = evaluate(env, model, episodes=5)
    expected = [
        by_hand(env, lambda x: model.predict(x, deterministic=True)[0], x0) for x0 in result.starts
    ]
    np.testing.assert_allclose(result.costs, expected, rtol=1e-5)


def test_a_predict_for_single_observations_is_not_given_batches():
    class Single:
        def predict(self, x, deterministic):
            return -0.3 * x[1], None

    np.testing.assert_array_equal(
        evaluate("TuMap", Single(), episodes=2).costs,
        evaluate("TuMap", lambda x: -0.3 * x[1], episodes=2).costs,
    )


@pytest.mark.parametrize("wrap", [lambda env: env, gym.Wrapper])
@pytest.mark.parametrize(
    ("act", "message"),
    [(lambda x: np.nan, "finite"), (lambda x: x, "shape"), (lambda x: 1 / 0, "Zero")],
)
def test_a_failing_agent_is_named(wrap, act, message):
    def mine(x):
        return act(x)

    with pytest.raises(AgentError, match=f"'mine' failed.*{message}"):
        evaluate(wrap(gym.make(EXAMPLE)), mine, episodes=1)


@pytest.mark.parametrize(
    ("env", "arguments", "message"),
    [
        ("UnstableManifld", {}, "Did you mean 'UnstableManifold'.*TuMap"),
        (gym.make("Pendulum-v1"), {}, "not a KoopmanGym environment"),
        (EXAMPLE, {"episodes": 0}, "at least 1"),
        (EXAMPLE, {"seed": -1}, "at least 0"),
        (EXAMPLE, {"x0": [[1, 2, 3]]}, "shape"),
        (EXAMPLE, {"x0": [[1, 2], [3, 4]], "episodes": 3}, "only one"),
    ],
)
def test_bad_arguments(env, arguments, message):
    with pytest.raises(InputError, match=message):
        evaluate(env, "lqr", **arguments)


def test_each_episodes_gap_the_score_and_the_share_of_successes(cli):
    result = evaluate("TuMap", "lqr", episodes=5)
    optimum = replace(result._optimum, costs=np.array([1.0, 2.0, np.nan, 0.0, 4.0]))
    costs, diverged = np.array([1.05, 4.0, 1.0, 0.0, 4.1]), np.arange(5) == 4
    known = replace(result, costs=costs, diverged=diverged, _optimum=optimum)
    assert known.gaps == pytest.approx([0.05, 1, np.nan, 0, 0.025], nan_ok=True)
    assert known.score == pytest.approx((1 / 1.05 + 0.5 + 1 + 0) / 4)
    assert [known.success(), known.success(0.01), known.success(within=2)] == [0.5, 0.25, 0.75]
    assert np.isnan(evaluate("TuMap", "lqr", 2, optimum=False).score)
    shown = cli("compare", "TuMap", "--episodes", 5, "--json").json["agents"]["lqr"]
    assert shown["gaps"] == pytest.approx(result.costs / result.optimal_costs - 1)
    assert (shown["score"], shown["success"]) == (result.score, result.success())
