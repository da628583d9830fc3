import control
import numpy as np
import pytest

import koopman_gym
from koopman_gym import InputError, System, evaluate, load_system, optimal_cost
from koopman_gym.reference.regret import first_episode_regrets

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_a_linear_map_has_lqrs_value_action_and_advantage():
    A, B = np.array([[1, 0.5], [0, 1.1]]), np.array([[0], [1.0]])
    oracle = koopman_gym.oracle(load_system("Linear", A=A, B=B, time="discrete"))
    K, P, _ = control.dlqr(A, B, np.eye(2), 1)
    x, u = np.random.default_rng(0).normal(size=(2, 7, 2))
    steps, u = [0, 9, 3, 9, 0, 50, 1], u[:, :1]
    assert oracle.kind == "exact"
    np.testing.assert_allclose(oracle.value(x, steps), np.sum(x @ P * x, axis=1))
    np.testing.assert_allclose(oracle.action(x, steps), -x @ K.T)
    excess = (1 + B.T @ P @ B) * (u + x @ K.T) ** 2
    np.testing.assert_allclose(oracle.advantage(x, u, steps), excess[:, 0])
    assert oracle.value(x[0], 199) == pytest.approx(x[0] @ x[0])
    assert (oracle.value(x[0], 200), oracle.action(x[0]).shape) == (0, (1,))


PLANTS = {
    "exact": lambda: load_system("UnstableManifold", steps=25, Qf=2),
    "limited": lambda: load_system("UnstableManifold", steps=25, limits={"u": 4}, start=2),
    "numerical": lambda: load_system("Duffing", steps=25, Qf=2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_later_steps_are_shorter_episodes_and_advantages_sum_to_the_regret(name):
    system, start = PLANTS[name](), (-2, -1.5)
    oracle = koopman_gym.oracle(system)
    assert oracle.kind == ("exact" if name == "exact" else "numerical")
    shorter = optimal_cost(system.with_steps(15), start)
    assert oracle.value(start, 10) == pytest.approx(shorter, rel=1e-5)

    result = evaluate(system, "lqr", x0=start, trajectories=True)
    (episode,), regret = result.trajectories, result.costs[0] - result.optimal_costs[0]
    advantages = oracle.advantage(episode.states[:-1], episode.inputs, np.arange(25))
    assert advantages.sum() == pytest.approx(regret, rel=1e-9)
    assert advantages.min() > -1e-5 * result.costs[0]
    steps, so_far = first_episode_regrets(system, {"lqr": episode}, 0)["lqr"]
    np.testing.assert_allclose(so_far, np.cumsum([0, *advantages])[steps.astype(int)], atol=1e-7)
    assert abs(evaluate(system, "optimal", 5).gap) < 1e-6


@pytest.mark.slow
def test_the_optimal_agent_recovers_when_it_is_pushed_off_its_plan():
    system = PLANTS["numerical"]()
    agent, state, cost = koopman_gym.make_agent("optimal", system), np.array([1.0, 1.0]), 0.0
    for _ in range(10):
        agent(state)
    for _ in range(15):
        state, step_cost, _ = koopman_gym.design.step(system, state, agent(state))
        cost += step_cost
    shorter = optimal_cost(system.with_steps(15), (1, 1))
    assert cost + system.terminal_costs(state) == pytest.approx(shorter, rel=1e-5)


@pytest.mark.slow
def test_a_state_that_cannot_be_saved_has_no_value_and_says_so():
    oracle = koopman_gym.oracle(load_system("FiniteTimeBlowup", steps=8))
    with pytest.warns(RuntimeWarning, match="No optimum was found from 1 of 2 states"):
        assert np.isnan(oracle.value([[1], [9]], step=3)).tolist() == [False, True]


def test_a_plant_with_no_input():
    oracle = koopman_gym.oracle(System({"x": "x/(1 + x^2)"}, time="discrete", start=1, steps=3))
    assert (oracle.value([1], step=1), oracle.action([1]).shape) == (1.25, (0,))


@pytest.mark.parametrize(
    ("question", "arguments", "message"),
    [
        ("value", ([0, 0], 501), "step 501 is outside the horizon. Give one from 0 to 500"),
        ("action", ([0, 0], 500), "step 500 is outside the horizon"),
        ("action", ([0, 0], -1), "step -1 is outside the horizon"),
        ("value", ([0, 0], 0.5), "step must be a whole number"),
        ("value", ([[0, 0], [1, 1]], [1, 2, 3]), "step must be one number or 2"),
        ("value", ([0, 999],), "x has x2 = 999, outside the bounds"),
        ("value", ([0, 0, 0],), "x must have shape"),
        ("advantage", ([0, 0], [1, 2]), "u must have shape"),
        ("advantage", ([0, 0], [np.nan]), "u must be finite"),
    ],
)
def test_bad_questions(question, arguments, message):
    with pytest.raises(InputError, match=message):
        getattr(koopman_gym.oracle("UnstableManifold"), question)(*arguments)
