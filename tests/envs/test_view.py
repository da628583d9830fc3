"""An agent in the plant's units, on a training id."""

import gymnasium as gym
import numpy as np
import pytest

from koopman_gym import InputError, evaluate, make_agent


def view_of(name, **keywords):
    return gym.make(f"KoopmanGymRL/{name}-v0", **keywords).unwrapped.view


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lifted"),
    [
        ("Reactor", False),
        ("Acrobot", False),
        ("TuMap", True),
        ("TuMap", 3),
        ("Acrobot", "listed"),
    ],
)
def test_states_and_actions_undo_observe_and_inputs(name, lifted):
    system = gym.make(f"KoopmanGym/{name}-v0").unwrapped.system
    if lifted == "listed":
        first, *others = system.states
        lifted = [*others[::-1], f"sin({first})", f"cos({first})"]
    view, rng = view_of(name, lifted=lifted), np.random.default_rng(0)
    states = system.wrapped(
        system.target + system.scales.states * rng.uniform(-1, 1, (2, 5, system.n))
    )
    errors = (view.states(view.observe(states)) - states) / system.scales.states
    assert np.abs(errors).max() < 1e-6
    assert view.states(view.observe(states[0, 0])).shape == (system.n,)
    actions = rng.uniform(-1, 1, (5, system.m))
    np.testing.assert_allclose(view.actions(view.inputs(actions)), actions, atol=1e-6)
    assert view.actions(view.limits[:, 1] + 1e9) in view.action_space


def test_what_has_no_inverse_is_refused():
    view = view_of("TuMap", lifted=["x1^2", "x2"])
    for call in (lambda: view.states([0, 0]), lambda: view.policy(lambda x: 0)):
        with pytest.raises(InputError, match="Add 'x1' to the list `lifted`"):
            call()
    view = view_of("TuMap")
    for call, message in (
        (lambda: view.states([0, 0, 0]), r"shape \(\.\.\., 2\)"),
        (lambda: view.actions([np.nan]), "finite"),
        (lambda: view.policy("lqr"), "make_agent"),
        (lambda: view.policy(lambda x: x)([0, 0]), r"shape \(1,\)"),
    ):
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize("keywords", [{}, {"Qf": 20.0, "lifted": True}])
def test_an_agent_scores_as_it_does_on_the_plain_id(keywords):
    env = gym.make("KoopmanGymRL/TuMap-v0", **keywords)
    system, view = env.unwrapped.system, env.unwrapped.view
    agent = make_agent("kooc", system)
    expected = evaluate(system, agent, 4).costs
    np.testing.assert_allclose(evaluate(env, view.policy(agent), 4).costs, expected, rtol=1e-5)


class Integrator:
    def reset(self):
        self.total = 0.0

    def __call__(self, x):
        self.total += x[1]
        return -0.3 * x[1] - 0.05 * self.total


def test_a_function_with_a_memory_gets_one_episode_at_a_time():
    policy = view_of("TuMap").policy(Integrator())
    expected = evaluate("TuMap", Integrator(), 4).costs
    np.testing.assert_allclose(evaluate("KoopmanGymRL/TuMap-v0", policy, 4).costs, expected, 1e-5)
    first = policy.predict([[0.1, 0.2]], None, [True])[0]
    assert policy.predict([[0.1, 0.2]], None, [False])[0] != first
    assert policy.predict([[0.1, 0.2]], None, [True])[0] == first
    with pytest.raises(InputError, match="one memory"):
        policy.predict(np.zeros((2, 2)))


def test_rows_that_restart_at_different_times_keep_their_own_step_counts():
    env = gym.make("KoopmanGymRL/TuMap-v0", Qf=20.0, steps=4)
    view, agent = env.unwrapped.view, make_agent("kooc", env.unwrapped.system)
    x, policy, state = np.array([1.0, -1.0]), view.policy(agent), None
    by_step = [agent.law.function(x, step)[0] for step in range(4)]
    assert len(set(np.round(by_step, 4))) == 4
    for steps in ([0, 0], [1, 1], [2, 0], [3, 1]):
        actions, state = policy.predict(view.observe(np.array([x, x])), state, np.equal(steps, 0))
        np.testing.assert_allclose(view.inputs(actions)[:, 0], np.take(by_step, steps), atol=1e-5)
