"""Users' models with a memory: it is cleared between episodes, or the score says that it is not."""

import collections
import itertools
import json

import gymnasium as gym
import numpy as np
import pytest
import torch

from koopman_gym import Agent, evaluate, load_system

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PLANT = load_system("TuMap", steps=20)
STARTS = [[1, 2], [-1, 0.5], [0.3, -1], [1, 2]]


def costs(agent, env=PLANT, x0=STARTS):
    return evaluate(env, agent, x0=x0, optimum=False).costs


def each_alone(make, x0=STARTS):
    return [costs(make(), x0=start)[0] for start in x0]


class Integral:
    """It has one total for all rows, which shows only in its second action."""

    total = 0.0

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        if episode_start is not None and np.any(episode_start):
            self.total = 0.0
        x = observation[..., 1:]
        action = -0.2 * x - 0.05 * self.total
        self.total += float(x.mean())
        return action, state


class Recurrent:
    calls = 0

    def predict(self, observation, state, episode_start, deterministic):
        self.calls += 1
        assert list(episode_start) == [state is None] * len(np.atleast_2d(observation))
        total = observation[..., 1:] + (0 if state is None else state)
        return -0.05 * total, total


class Forwarding:
    def predict(self, observation, **keywords):
        return (lambda x, deterministic: (-0.2 * x[..., 1:], None))(observation, **keywords)


class Bare:
    def predict(self, observation):
        return -0.2 * observation[..., 1:], None


@pytest.mark.parametrize("kind", [Integral, Recurrent, Forwarding, Bare])
@pytest.mark.parametrize("wrap", [lambda env: env, gym.wrappers.ClipAction])
def test_predict_is_told_where_an_episode_starts(kind, wrap):
    env, model = wrap(gym.make("KoopmanGym/Custom-v0", system=PLANT)), kind()
    np.testing.assert_allclose(costs(model, env), each_alone(kind))
    assert getattr(model, "calls", 0) < 2 * PLANT.steps


def integrating(noise=0.0):
    total, rng = np.zeros(1), np.random.default_rng(0)

    def policy(x):
        total[:] += 0.02 * x[1]
        return -0.3 * x[1] - total + noise * rng.normal()

    policy.clear = lambda: total.fill(0)
    return policy


def delayed():
    late = collections.deque([0.0] * 5, 5)
    return lambda x: late.append(x[1]) or -0.1 * late[0]


def kicking_at_first():
    clock = itertools.count()
    return lambda x: float(next(clock) < 3)


def saturated_at_first():
    inner = integrating()
    return lambda x: np.clip(inner(x), -0.1, 0.1)


def running_out():
    inputs = iter(np.zeros(len(STARTS) * PLANT.steps).tolist())
    return lambda x: next(inputs)


class Cell(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.cell, self.hidden = torch.nn.GRUCell(2, 1), None

    def forward(self, x):
        self.hidden = self.cell(x, self.hidden)
        return self.hidden


class Forgetful(Agent):
    def __init__(self, env=PLANT):
        super().__init__(env)
        self.inner = integrating()

    def act(self, observation):
        return self.inner(observation)


class Deaf(Integral):
    def predict(self, observation, deterministic):
        return super().predict(observation)


@pytest.mark.parametrize(
    "make",
    [
        *(integrating, lambda: integrating(noise=0.01), delayed, kicking_at_first),
        *(saturated_at_first, running_out, Cell, Forgetful, Deaf),
    ],
)
def test_a_memory_that_crosses_episodes_is_reported(make):
    with pytest.warns(RuntimeWarning, match="keeps a memory.*`reset`"):
        result = evaluate(PLANT, make(), x0=STARTS, optimum=False)
    assert "keeps a memory" in result.doubts[0] and "keeps a memory" in repr(result)


def test_reset_clears_the_memory_of_a_function_and_of_a_module():
    function, module = integrating(), Cell()
    function.reset, module.reset = function.clear, lambda: setattr(module, "hidden", None)
    np.testing.assert_allclose(costs(function), each_alone(integrating))
    np.testing.assert_allclose(costs(module), each_alone(Cell), rtol=1e-5)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: 0.1 * rng.normal(),
        lambda rng: 0.001 * rng.standard_cauchy(),
        lambda rng: rng.uniform(-1, 1) * (rng.random() < 0.05),
        lambda rng: rng.integers(2),
    ],
)
def test_random_numbers_are_no_memory(draw):
    rng = np.random.default_rng(0)
    for _ in range(10):
        costs(lambda x: -0.3 * x[1] + draw(rng))


def test_rare_random_actions_that_look_like_a_clock_are_no_memory():
    """They fall in the first two steps, and then in none of the next few hundred."""
    clock = itertools.count()
    costs(lambda x: float(next(clock) in (0, 1, 700)))


def test_the_check_takes_one_more_episode_and_keeps_a_clock_in_step():
    clock = itertools.count()

    def scheduled(x):
        return -0.01 * (next(clock) % PLANT.steps) * x[1]

    np.testing.assert_array_equal(costs(scheduled), costs(scheduled))
    assert next(clock) == 2 * (len(STARTS) + 1) * PLANT.steps


def test_the_table_and_the_json_have_the_warning(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "summing.py").write_text(
        "seen = []\ndef policy(x):\n    seen.append(x[1])\n    return -0.01 * sum(seen)\n"
    )
    command = ("compare", "TuMap", "--agents", "lqr,summing:policy", "--episodes", 3)
    lines = cli(*command).out.splitlines()
    assert [line.split()[0] for line in lines if "(in doubt)" in line] == ["summing:policy"]
    assert any("keeps a memory" in line for line in lines)
    agents = json.loads(cli(*command, "--json").out)["agents"]
    assert "keeps a memory" in agents["summing:policy"]["doubts"][0]
