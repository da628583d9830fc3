"""An agent's memory: each episode has its own, whoever drives it."""

import functools
import threading
from pathlib import Path
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv

from koopman_agents.kooc import KOOC
from koopman_agents.nmpc import NMPC
from koopman_gym import (
    Agent,
    AgentError,
    InputError,
    System,
    evaluate,
    load_system,
    make_agent,
)
from koopman_gym.agent.registry import registered_agents

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

OBSERVED = Path(__file__).parents[1] / "stored/observed-2.toml"
TIMED = load_system("TuMap", Qf=[0, 1000], R=10, mu=1.1, steps=6)  # Its best law varies by step.
BRIEF = {"budget": 16, "n_envs": 2, "checkpoints": 1, "net_arch": [4]}
OPTIONS = {
    "ppo": BRIEF | {"n_steps": 8, "batch_size": 16},
    "sac": BRIEF,
    "td3": BRIEF,
    "koopman-mpc": {"horizon": 3, "budget": 600},
    "kooc-data": {"budget": 100},
    "sindy-mpc": {"budget": 200},
    "bilinear-mpc": {"budget": 600},
    "deep-koopman": {"budget": 600, "iterations": 20},
}


@functools.cache
def designed(name):
    if name == "pid":  # Constant gains do badly here.
        with pytest.warns(RuntimeWarning, match="No PID was found"):
            return make_agent(name, TIMED)
    return make_agent(name, TIMED, **OPTIONS.get(name, {}))


class Summing:
    def first_memory(self):
        return 0.0

    def step(self, total, state):
        return total + state[0], np.array([total + state[0]])


class Stated(Agent):
    def __init__(self, env):
        super().__init__(env)
        self.step = self.policy = self._policy = self._memory = None  # A subclass's own names
        self.set_policy(Summing())


class InAttributes(Agent):
    """Its memory is in an array, in a closure, and behind a lambda that is bound to it."""

    def __init__(self, env):
        super().__init__(env)
        self.total, seen = np.zeros(1), []
        self.see, self.forget = lambda x: seen.append(x) or len(seen), lambda: seen.clear()
        self.add = lambda x: np.add(self.total, x[0], out=self.total)

    def reset(self):
        self.total[:] = 0
        self.forget()

    def act(self, observation):
        return self.add(observation) / self.see(observation)


class WithIntegral(KOOC):
    total = 0.0

    def reset(self):
        super().reset()
        self.total = 0.0

    def act(self, observation):
        self.total += observation[1]
        return super().act(observation) - 0.1 * self.total


class Doubled(KOOC):
    def act(self, observation):
        return 2 * super().act(observation)


class Locked(WithIntegral):
    def __init__(self, env):
        super().__init__(env)
        self.lock = threading.Lock()  # It cannot be copied.


class Elsewhere(Agent):
    __slots__ = ("slot",)
    shared: ClassVar[list] = []

    def __init__(self, env):
        super().__init__(env)
        self.slot, self.locked = [], (threading.Lock(), [])


SHARED = []
USERS = {kind.__name__: kind for kind in (Stated, InAttributes, WithIntegral, Doubled, Locked)}


def agent_and_observations(name):
    """The observations (steps, rows, size) are such as no plan foresees."""
    rng = np.random.default_rng(0)
    if name.startswith("observed"):
        inner = name.removeprefix("observed ")
        inner = f"{__name__}:{inner}" if inner in USERS else inner
        return make_agent(inner, OBSERVED), rng.uniform(-0.3, 0.3, (5, 3, 1))
    agent = USERS[name](TIMED) if name in USERS else designed(name)
    return agent, rng.uniform(-1, 1, (5, 3, 2))


def alone(agent, observations, starts=()):
    actions = []
    for step, observation in enumerate(observations):
        if step == 0 or step in starts:
            agent.reset()
        actions.append(np.array(agent.act(observation)))
    return np.array(actions)


OURS = [*registered_agents(), "observed lqr", "observed nmpc"]
EVERY = [*OURS, *USERS, "observed InAttributes"]


@pytest.fixture(autouse=True)
def importable(monkeypatch, request):
    monkeypatch.setattr("koopman_gym.agent.registry.import_users", lambda _: request.module)


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY)
def test_each_row_is_an_episode_of_its_own(name):
    agent, observations = agent_and_observations(name)
    state, together = None, []
    for step, batch in enumerate(observations):
        starts = np.array([step == 0, step in (0, 2), step in (0, 3)])
        actions, state = agent.predict(batch, state, starts)
        together.append(actions)
    for row, restarts in enumerate([(), (2,), (3,)]):
        expected = alone(agent, observations[:, row], restarts)
        np.testing.assert_allclose(np.array(together)[:, row], expected, rtol=1e-12)


@pytest.mark.parametrize("name", ["kooc", "nmpc", "InAttributes", "WithIntegral"])
def test_a_state_that_is_handed_back_needs_no_episode_start(name):
    agent, observations = agent_and_observations(name)
    state = None
    for batch in observations:
        actions, state = agent.predict(batch, state)
    np.testing.assert_allclose(actions[1], alone(agent, observations[:, 1])[-1], rtol=1e-12)


@pytest.mark.parametrize("name", ["kooc", "InAttributes", "observed lqr"])
@pytest.mark.parametrize("hands_back", [False, True])
def test_one_observation_goes_on_with_the_agents_own_episode(name, hands_back):
    agent, observations = agent_and_observations(name)
    expected, state = alone(agent, observations[:, 0]), None
    for _ in range(2):
        agent.reset()
        for observation, wanted in zip(observations[:, 0], expected, strict=True):
            action, state = agent.predict(observation, state if hands_back else None)
            np.testing.assert_array_equal(action, wanted)
    firsts = [alone(agent, [observation])[0] for observation in observations[1]]
    for _ in range(2):
        np.testing.assert_array_equal(agent.predict(observations[1])[0], firsts)


def test_two_episodes_in_turn_are_kept_apart_or_reported():
    agent, first, second = Stated(TIMED), None, None
    for step in range(3):
        one, first = agent.predict([1, 0], first, [step == 0])
        other, second = agent.predict([10, 0], second, [step == 0])
    assert (one, other) == (3, 30)
    agent = InAttributes(TIMED)
    first, second = (agent.predict([1, 0], None, [True])[1] for _ in range(2))
    with pytest.warns(RuntimeWarning, match="rows of one batch"):
        agent.predict([1, 0], first, [False])


@pytest.mark.parametrize(
    "place",
    [
        lambda agent: agent.shared,
        lambda agent: SHARED,
        lambda agent: agent.slot,
        lambda agent: agent.locked[1],
    ],
    ids=["class attribute", "global", "slot", "beside a lock"],
)
def test_a_memory_that_the_rows_share_is_reported(place):
    class Sharing(Elsewhere):
        def reset(self):
            place(self).clear()

        def act(self, observation):  # A delay: it shows nothing in the first two steps.
            place(self).append(observation[0])
            return np.array([place(self)[-3:][0]])

    with pytest.warns(RuntimeWarning, match="rows of a batch share.*set_policy"):
        Sharing(TIMED).predict(np.ones((2, 2)), None, [True, True])


def test_random_actions_are_no_shared_memory():
    class Dithering(WithIntegral):
        rng = np.random.default_rng(0)

        def act(self, observation):
            return super().act(observation) + self.rng.normal()

    Dithering(TIMED).predict(np.ones((2, 2)), None, [True, True])


def test_a_state_for_other_rows_is_reported_and_starts_for_other_rows_are_refused():
    agent, batch = designed("kooc"), np.ones((3, 2))
    state = agent.predict(batch[:2], None, [True, True])[1]
    with pytest.warns(RuntimeWarning, match="as many rows"):
        actions, _ = agent.predict(batch, state)
    np.testing.assert_array_equal(actions, agent.predict(batch)[0])
    with pytest.raises(InputError, match="each of the 2 rows"):
        agent.predict(batch[:2], state, [True, False, False])


@pytest.mark.parametrize("name", ["kooc", "nmpc", "optimal"])
def test_evaluate_policy_gives_one_cost_for_any_number_of_environments(name):
    for count in (1, 2, 3):
        envs = DummyVecEnv([lambda: gym.make("KoopmanGym/Custom-v0", system=TIMED)] * count)
        envs.set_options({"x0": [1, 2]})
        returns = evaluate_policy(designed(name), envs, count, warn=False)[0]
        assert returns == pytest.approx(-16.05, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*OURS, "Stated"])
def test_a_reading_that_is_not_finite_is_refused_and_does_no_harm(name):
    agent, observations = agent_and_observations(name)
    observations = observations[:3, 0]
    expected, details = alone(agent, observations), agent.details()
    agent.reset()
    for observation, wanted in zip(observations, expected, strict=True):
        for bad in (np.nan, np.inf):
            faulty = np.append(observation[:-1], bad)
            for given in (faulty, faulty.tolist(), faulty.astype(np.float32)):
                with pytest.raises(InputError, match="must be finite"):
                    agent.act(given)
            with pytest.raises(InputError, match="must be finite"):
                agent.predict([observation, faulty])
        np.testing.assert_allclose(agent.act(observation), wanted, rtol=1e-12)
    timed = {key: value for key, value in agent.details().items() if key.endswith("_seconds")}
    assert agent.details() == details | timed


def test_predict_keeps_a_reading_that_is_not_finite_from_a_subclass():
    with pytest.raises(InputError, match="must be finite"):
        InAttributes(TIMED).predict([np.nan, 0])


def test_a_score_says_whether_an_observed_agent_gets_readings_or_states():
    model = load_system(OBSERVED)
    agent = make_agent("lqr", model)
    whole, named = (evaluate(model, one, 3, optimum=False).costs for one in (agent, "lqr"))
    np.testing.assert_array_equal(whole, named)

    def plant(count):
        equations = {f"z{i}": f"z{i}/2 + u" for i in range(count)}
        return System(equations, start=0.3, limits={"u": 5}, time="discrete", steps=5)

    def by_hand(reading):
        return agent.act(reading)

    by_hand.reset = agent.reset
    read, expected = (evaluate(plant(1), one, 3, optimum=False).costs for one in (agent, by_hand))
    np.testing.assert_array_equal(read, expected)
    with pytest.warns(RuntimeWarning, match=r"took the states .* \(z0, z1, z2\), for its model's"):
        evaluate(plant(model.n), agent, 3, optimum=False)
    with pytest.raises(AgentError, match="The measurement"):
        evaluate(plant(2), agent, 3, optimum=False)


def test_a_method_of_an_agent_is_scored_with_the_agents_reset():
    agent = KOOC(TIMED)
    agent.act([1, 2])
    costs = evaluate(TIMED, agent.act, x0=[[1, 2]] * 2, optimum=False).costs
    assert costs == pytest.approx([16.05] * 2, abs=0.005)


@pytest.mark.slow
def test_a_subclass_of_a_built_in_agent_may_have_its_own_set_policy():
    class Own(NMPC):
        set_policy = None

    assert Own(TIMED).act([1, 2]) == pytest.approx(designed("nmpc").predict([1, 2], None, True)[0])
