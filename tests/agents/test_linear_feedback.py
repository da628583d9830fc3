import pickle

import gymnasium as gym
import numpy as np
import pytest
from reference import EQUATIONS, EXACT, env_id
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are
from scipy.stats import special_ortho_group
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from units import Units, plant

from koopman_gym import DesignError, InputError, System, evaluate, make_agent
from koopman_gym.koopman.gain import optimal_gain
from koopman_gym.koopman.linear_quadratic import LinearQuadratic
from koopman_gym.systems.lookup import load_system
from koopman_gym.systems.scales import Scales

EXAMPLE = env_id("UnstableManifold")


@pytest.mark.parametrize(
    ("name", "gain", "cost"),
    [("lqr", [0, 2.41421356], 4485.192), ("kooc", [0, 2.41421356, -1.49559737], 990.174)],
)
def test_the_control_example_under_continuous_feedback(name, gain, cost):
    agent = make_agent(name, EXAMPLE, continuous=True)
    np.testing.assert_allclose(agent.gain, [gain], atol=1e-8)

    def closed_loop(_, y):
        (u,) = agent(y[:2])
        return [*EQUATIONS["UnstableManifold"](y, u), y[:2] @ y[:2] + u**2]

    path = solve_ivp(closed_loop, (0, 50), [-5, 5, 0], "DOP853", rtol=1e-11, atol=1e-11)
    assert path.y[2, -1] == pytest.approx(cost, abs=1e-3)


def test_the_default_gain_is_for_the_sampled_problem():
    agent = pickle.loads(pickle.dumps(make_agent("kooc", gym.make(EXAMPLE))))
    np.testing.assert_allclose(agent.gain, [[0, 2.25441315, -1.42547193]], atol=1e-8)
    assert str(agent) == "u = -2.254 x2 + 1.425 x1^2"
    continuous = evaluate(EXAMPLE, "kooc", episodes=300, options={"continuous": True})
    assert continuous.gap == pytest.approx(0.0014, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXACT)
def test_kooc_is_optimal_on_the_exact_environments(name):
    result = evaluate(name, "kooc")
    assert result.optimum_kind == "exact"
    assert -1e-8 < result.gap < (1e-6 if name == "UnstableManifold" else 1e-3)


def test_kooc_reaches_a_target_away_from_the_origin():
    system = load_system("UnstableManifold", target=[0, 3])
    result = evaluate(system, "kooc", x0=[1, -2], trajectories=True)
    assert abs(result.gap) < 1e-6
    np.testing.assert_allclose(result.trajectories[0].states[-1], [0, 3], atol=0.01)


def test_kooc_names_the_uncontrollable_observable():
    with pytest.raises(DesignError, match=r"x1\^2 \(eigenvalue 0.2\) is uncontrollable"):
        make_agent("kooc", "BilinearManifold")
    with pytest.raises(DesignError, match="none was found up to size 64"):
        make_agent("kooc", "FiniteTimeBlowup")


def test_a_rotation_cannot_hide_an_uncontrollable_mode():
    A, B = np.array([[0.1, 0, 0], [0, -1, 1], [0, 0, 0.2]]), np.array([[1.0], [0], [0]])
    for T in special_ortho_group.rvs(3, size=50, random_state=0):
        problem = LinearQuadratic.on_state(T @ A @ T.T, T @ B, np.eye(3), np.eye(1), False)
        with pytest.raises(DesignError, match=r"eigenvalue 0\.2"):
            optimal_gain(problem, Scales(np.ones(3), np.ones(1), 1.0), "abc", 0.05)


def test_agents_run_in_evaluate_policy():
    envs = make_vec_env(env_id("TuMap"), 2, seed=0)
    returns, _ = evaluate_policy(make_agent("kooc", "TuMap"), envs, 2, return_episode_rewards=True)
    starts = [gym.make(env_id("TuMap")).reset(seed=seed)[0] for seed in (0, 1)]
    np.testing.assert_allclose(returns, -evaluate("TuMap", "kooc", x0=starts).costs, atol=1e-5)


def test_unknown_names_and_options():
    with pytest.raises(InputError, match=r"Did you mean 'kooc'.*lqr"):
        make_agent("cooc", EXAMPLE)
    with pytest.raises(InputError, match="Did you mean 'continuous'"):
        make_agent("lqr", EXAMPLE, continous=True)


@pytest.mark.parametrize("settings", [{}, {"vary": {"J1": (9, 11), "d": (-0.01, 0.01)}}])
def test_a_quaternions_norm_is_left_to_itself(settings):
    satellite = plant("satellite", **settings)
    agent = make_agent("lqr", satellite, continuous=True)
    A = np.block([[np.zeros((3, 3)), np.eye(3) / 2], [np.zeros((3, 6))]])
    B = np.vstack([np.zeros((3, 3)), np.diag([1 / 10, 1 / 15, 1 / 20])])
    P = solve_continuous_are(A, B, np.diag([1, 1, 1, 10, 10, 10]), np.eye(3))
    assert agent.gain[:, :7] == pytest.approx(np.hstack([np.zeros((3, 1)), B.T @ P]), abs=1e-9)
    assert not evaluate(satellite, agent, episodes=3, optimum=False).diverged.any()


@pytest.mark.parametrize("seed", range(4))
def test_a_conserved_sum_is_accepted_only_if_it_is_free_and_does_not_grow(seed):
    def gain(growth, weight):
        """A pump moves water from one tank to another, and their difference costs."""
        tanks = System(
            {"a": f"u + {growth}*(a + b)", "b": f"-u + {growth}*(a + b)"},
            start=1,
            limits={"u": 9},
            Q=[[1 + weight, -1], [-1, 1]],
            dt=0.1,
        )
        units = Units.random(tanks, seed)
        agent = make_agent("lqr", units.convert(tanks), continuous=True)
        return agent.gain[0] * units.states / units.inputs

    assert gain(0, 0) == pytest.approx([1, -1])
    for growth, weight in ((0.01, 0), (0, 0.01)):
        with pytest.raises(DesignError, match="uncontrollable and not stable"):
            gain(growth, weight)
