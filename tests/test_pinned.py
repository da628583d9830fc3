"""Every id's steps, training scales and optima, as users' results and trained models rely on them.

These catch a change; other tests show that the values are right. A new id adds its entry with
`python tests/test_pinned.py NAME`. An entry changes only where its result was wrong.
"""

import json
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import koopman_gym
from koopman_gym.systems.catalogue import CATALOGUE

FILE = Path(__file__).parent / "stored/pinned.json"
PINNED = json.loads(FILE.read_text())
STEPS = 6
ACCURACY = 1e-6  # Of a step, in scales


def short_episode(name, vector=False):
    """Observations in scales, and rewards, of a whole episode with a terminal cost."""
    keywords = {"max_episode_steps": STEPS, "Qf": 2.0}
    env_id = f"KoopmanGym/{name}-v0"
    env = gym.make_vec(env_id, 1, **keywords) if vector else gym.make(env_id, **keywords)
    system = koopman_gym.load_system(name, Qf=keywords["Qf"])
    pushes = np.random.default_rng(1).uniform(-1, 1, (STEPS, system.m)) * system.scales.inputs
    states, rewards = [env.reset(seed=7)[0]], []
    for action in system.holding_input + pushes:
        state, reward, crashed, truncated, _ = env.step(action[None] if vector else action)
        states.append(state)
        rewards.append(reward)
        if crashed or truncated:
            break
    scaled = np.vstack(states) / system.scales.states[system.sensors.shown]
    return {"states": scaled.ravel().tolist(), "rewards": np.ravel(rewards).tolist()}


def definition(name):
    system = koopman_gym.load_system(name)
    return {
        "steps": [system.steps, system.dt],
        "target": [*system.target, *system.holding_input],
        "scales": [*system.scales.states, *system.scales.inputs, system.scales.cost],
        "boxes": np.vstack([system.start, system.bounds, system.limits]).ravel().tolist(),
        "crash cost": [system.crash_cost],
    }


def training(name):
    """The scales, and an episode at full input: it ends at a wall or at the horizon."""
    env = gym.make(f"KoopmanGymRL/{name}-v0")
    view = env.unwrapped.view
    first, _ = env.reset(seed=7)
    steps = [env.step(np.ones(env.action_space.shape, np.float32))]
    while not any(steps[-1][2:4]):
        steps.append(env.step(np.ones(env.action_space.shape, np.float32)))
    return {
        "centre": view.centre.tolist(),
        "scale": view.scale.tolist(),
        "limits": view.limits.ravel().tolist(),
        "reward factor": [env.unwrapped.reward_factor],
        "first step": [*first.tolist(), *steps[0][0].tolist(), steps[0][1]],
        "ending": [len(steps), int(steps[-1][2]), int(steps[-1][3])],
    }


def optimum(name):
    system = koopman_gym.load_system(name)
    start = system.sample_starts(np.random.default_rng(7), 1)[0]
    parameters = {name: high for name, (_, high) in system.vary.items()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This optimum is informed")
        return koopman_gym.optimal_cost(system, start, parameters=parameters)


def assert_alike(found, pinned, accuracy):
    assert found.keys() == pinned.keys()
    for key, values in pinned.items():
        assert found[key] == pytest.approx(values, rel=accuracy, abs=accuracy * 1e-3), key


def test_every_id_is_pinned():
    assert PINNED.keys() == CATALOGUE.keys()


@pytest.mark.parametrize("name", PINNED)
def test_definitions(name):
    assert_alike(definition(name), PINNED[name]["definition"], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("vector", [False, True], ids=["single", "vector"])
@pytest.mark.parametrize("name", PINNED)
def test_steps(name, vector):
    found, pinned = short_episode(name, vector), PINNED[name]["episode"]
    assert found["states"] == pytest.approx(pinned["states"], rel=ACCURACY, abs=ACCURACY)
    assert found["rewards"] == pytest.approx(pinned["rewards"], rel=ACCURACY)


@pytest.mark.parametrize("name", PINNED)
def test_training_scales(name):
    assert_alike(training(name), PINNED[name]["training"], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", PINNED)
def test_optima(name):
    assert optimum(name) == pytest.approx(PINNED[name]["optimum"], rel=1e-6)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        PINNED[name] = {
            "definition": definition(name),
            "episode": short_episode(name),
            "training": training(name),
            "optimum": optimum(name),
        }
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in PINNED.items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
