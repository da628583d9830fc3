"""Every driver runs the episode's three functions, and a policy's memory, alike."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

from koopman_gym import InputError, System
from koopman_gym.compiler.traced import trace
from koopman_gym.simulation import rollout
from koopman_gym.simulation.kicks import keys_of
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.policy import ByStep
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.simulation.trajectory import simulate

CUSTOM, STEPS, COUNT = "KoopmanGym/Custom-v0", 12, 70  # More than one compiled block
KEYS = keys_of(range(COUNT))


def leaky(**settings):
    settings = {"start": 2, "limits": {"u": 1}, "steps": STEPS, "Qf": 3, "noise": 0.1} | settings
    return System({"x": "0.9*x + u"}, time="discrete", **settings)


def integrating_law(readings=1):
    """A PI law on the first reading, whose gain grows with the step."""

    def law(x, step, table, memory):
        total = memory[0] + x[0]
        return {"action": [-table[0] * step[0] * x[0] - 0.2 * total], "next_memory": [total]}

    return FeedbackLaw(trace(law, x=readings, step=1, table=1, memory=1), np.array([0.05]), (0.5,))


class IntegratingBatch:
    """The same law, written apart."""

    def __init__(self, first_step=0):
        self.first_step = first_step

    def first_memory(self):
        return self.first_step, 0.5

    def step(self, memory, readings):
        step, total = memory[0], memory[1] + readings[:, :1]
        return (step + 1, total), -0.05 * step * readings[:, :1] - 0.2 * total


def by_every_path(monkeypatch, system, starts, keys, readings=1, first_step=0):
    law, batch = integrating_law(readings), IntegratingBatch(first_step)
    for threshold in (np.inf, 0):
        monkeypatch.setattr(rollout, "COMPILE_FROM_STEPS", threshold)
        for policy in (law, batch):
            settings = {"first_step": first_step, "keep": 2, "batched": policy is batch}
            result = rollout.roll_out(system, policy, starts, keys, **settings)
            assert [episode.cost for episode in result.trajectories] == [
                *result.outcomes["cost"][:2]
            ]
            yield result.outcomes


def assert_alike(first, *others):
    for other in others:
        np.testing.assert_allclose(other["cost"], first["cost"], rtol=1e-12)
        for field in ("ending", "steps", "steps_at_limit"):
            np.testing.assert_array_equal(other[field], first[field])


@pytest.mark.parametrize("first_step", [0, 5])
def test_a_law_with_an_integrator_costs_what_the_equations_say(monkeypatch, first_step):
    starts = np.linspace(-2, 2, COUNT)[:, None]
    x, total, expected = starts[:, 0], 0.5, 0.0
    for step in range(first_step, STEPS):
        total = total + x
        u = np.clip(-0.05 * step * x - 0.2 * total, -1, 1)
        x, expected = 0.9 * x + u, expected + x**2 + u**2
    paths = list(by_every_path(monkeypatch, leaky(), starts, None, first_step=first_step))
    np.testing.assert_allclose(paths[0]["cost"], expected + 3 * x**2, rtol=1e-12)
    assert_alike(*paths)


def test_every_path_has_the_same_kicks_and_crashes(monkeypatch):
    system, starts = leaky(noise=0.8, bounds=2.5), np.linspace(-2, 2, COUNT)[:, None]
    paths = list(by_every_path(monkeypatch, system, starts, KEYS, first_step=3))
    assert set(paths[0]["ending"]) == {-1, 0, 1}
    assert paths[0]["steps_at_limit"].any()
    assert_alike(*paths)


def test_a_long_law_keeps_its_memory_too(monkeypatch):
    expected = simulate(leaky(), np.ones(1), integrating_law()).inputs
    monkeypatch.setattr(FeedbackLaw, "is_long", True)
    found = simulate(leaky(), np.ones(1), integrating_law()).inputs
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_law_with_a_memory_is_no_function_and_needs_its_first_memory():
    law = integrating_law()
    with pytest.raises(InputError, match="has a memory"):
        law.function([1.0])
    with pytest.raises(InputError, match="memory must have 1"):
        FeedbackLaw(law.program, law.table)


@pytest.fixture
def sensed():
    """A load is drawn, and added to the input. It is read exactly, and the state with noise."""
    keywords = leaky().plain_definition()
    ((state, equation),) = keywords["equations"].items()
    keywords["equations"] = {state: equation.replace("u", "(u + load)")}
    hidden = {"vary": {"load": (-0.5, 0.5)}, "sensors": {state: 0.3, "load": 0}}
    return System(**keywords | hidden | {"parameters": {"load": 0}})


@pytest.mark.slow
def test_draws_and_sensors_are_alike_on_every_path(monkeypatch, sensed):
    envs, law = gym.make_vec(CUSTOM, COUNT, system=sensed), IntegratingBatch()
    readings, memory, costs = envs.reset(seed=0)[0], law.first_memory(), 0
    starts, loads = gym.make_vec(CUSTOM, COUNT, system=leaky()).reset(seed=0)[0], readings[:, 1]
    assert np.std(readings[:, 0] - starts[:, 0]) == pytest.approx(0.3, rel=0.2)
    assert np.std(loads) == pytest.approx(12**-0.5, rel=0.2)
    for _ in range(STEPS):
        memory, actions = law.step(memory, readings)
        readings, rewards, *_ = envs.step(actions)
        costs -= rewards
    paths = list(by_every_path(monkeypatch, sensed, starts, KEYS, readings=2))
    np.testing.assert_allclose(paths[0]["cost"], costs, rtol=1e-12)
    assert_alike(*paths)

    # The load acts as an input would, and the kicks are those of the plant without it.
    loaded = simulate(sensed, starts[3], ByStep(lambda *_: [0.0]), 3)
    load = sensed.derived(Stepper).drawn(3)
    pushed = simulate(leaky(), starts[3], ByStep(lambda *_: load), 3)
    np.testing.assert_allclose(loaded.states, pushed.states, rtol=1e-12)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_both_environments_draw_and_read_alike(sensed, mode):
    native = gym.make_vec(CUSTOM, 3, system=sensed, autoreset_mode=mode)
    sync = gym.make_vec(CUSTOM, 3, "sync", {"autoreset_mode": mode}, system=sensed)
    assert native.single_observation_space.shape == sync.single_observation_space.shape == (2,)
    np.testing.assert_allclose(native.reset(seed=5)[0], sync.reset(seed=5)[0], rtol=1e-12)
    for step, actions in enumerate(np.random.default_rng(0).uniform(-1, 1, (3 * STEPS, 3, 1))):
        native = pickle.loads(pickle.dumps(native)) if step == 4 else native
        for ours, theirs in zip(native.step(actions)[:4], sync.step(actions), strict=False):
            np.testing.assert_allclose(ours, theirs, rtol=1e-11)
