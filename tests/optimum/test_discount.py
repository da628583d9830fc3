"""The discounted oracle, against recursions and IPOPT problems that are written here."""

import pickle

import casadi
import gymnasium as gym
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from koopman_gym import InputError, System, evaluate, load_system, oracle
from koopman_gym.evaluation.floor import discount_floor


def manifold_problem(system):
    """The step and its cost matrix on (x1, x2, x1^2, 1, u), by quadrature."""
    mu, lam = system.parameters["mu"], system.parameters["lam"]
    rates = np.diag([mu, lam, 2 * mu, 0, 0])
    rates[1, 2], rates[1, 4] = -lam, 1

    def cost_rate(time):
        moved = scipy.linalg.expm(rates * time)
        return moved.T @ np.diag([1, 1, 0, 0, 1]) @ moved

    cost = scipy.integrate.quad_vec(cost_rate, 0, system.dt, epsrel=1e-13)[0]
    return scipy.linalg.expm(rates * system.dt)[:4], cost


def manifold_recursion(system, gamma, steps):
    """The value's matrix on (x1, x2, x1^2, 1), and the law. Kicks are averaged by Gauss-Hermite."""
    step, cost = manifold_problem(system)
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    kicks = []
    for a, first in zip(nodes * system.kicks[0], weights / weights.sum(), strict=True):
        for b, second in zip(nodes * system.kicks[1], weights / weights.sum(), strict=True):
            shift = [[1, 0, 0, a], [0, 1, 0, b], [2 * a, 0, 1, a * a], [0, 0, 0, 1]]
            kicks.append((first * second, np.array(shift) @ step))
    P = np.zeros((4, 4))
    for _ in range(steps):
        Q = cost + gamma * sum(share * moved.T @ P @ moved for share, moved in kicks)
        Q = (Q + Q.T) / 2  # Or round-off grows with the unstable mode.
        law = -Q[4, :4] / Q[4, 4]
        P = Q[:4, :4] + np.outer(Q[4, :4], law)
    return P, law, Q


def test_the_papers_example_has_the_stated_value_and_law():
    best = oracle("UnstableManifold", gamma=0.98)
    assert best.kind == "exact" and "gamma 0.98" in repr(best)
    assert best.value([-5, 5]) == pytest.approx(685.48214, rel=1e-8)
    assert best.action([[0, 1], [1, 0]]).ravel() == pytest.approx([-2.112425, 1.312045], abs=1e-6)
    assert pickle.loads(pickle.dumps(best)).value([-5, 5]) == best.value([-5, 5])
    assert oracle("UnstableManifold").value([-5, 5]) == pytest.approx(990.33, abs=0.01)


@pytest.mark.parametrize("name", ["UnstableManifold", "NoisyManifold"])
@pytest.mark.parametrize(("gamma", "step"), [(0.98, 0), (0.95, 470)])
def test_exact_answers_are_those_of_a_separate_recursion(name, gamma, step):
    system, x, u = load_system(name), [-3.0, 2.0], 1.5
    P, law, Q = manifold_recursion(system, gamma, system.steps - step)
    z, best = np.array([*x, x[0] ** 2, 1]), oracle(name, gamma=gamma)
    assert best.value(x, step) == pytest.approx(z @ P @ z, rel=1e-8)
    assert best.action(x, step) == pytest.approx([law @ z], rel=1e-8)
    assert best.q(x, u, step) == pytest.approx([*z, u] @ Q @ [*z, u], rel=1e-8)


def by_ipopt(rates, system, start, gamma, steps):
    """Multiple shooting by Runge-Kutta steps, for Q = I and R = 1. Qf is in the last step."""
    x, u = casadi.SX.sym("x", system.n), casadi.SX.sym("u")
    ode = {"x": x, "p": u, "ode": rates(x, u), "quad": casadi.sumsqr(x) + u**2}
    step = casadi.integrator("step", "rk", ode, 0, system.dt, {"simplify": True})
    problem = casadi.Opti()
    states, inputs = problem.variable(system.n, steps + 1), problem.variable(1, steps)
    moved = step.map(steps)(x0=states[:, :-1], p=inputs)
    weights, last = gamma ** np.arange(steps), states[:, -1]
    problem.minimize(moved["qf"] @ weights + weights[-1] * last.T @ system.Qf @ last)
    problem.subject_to([states[:, 0] == start, states[:, 1:] == moved["xf"]])
    problem.subject_to(problem.bounded(system.limits[0, 0], inputs, system.limits[0, 1]))
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    solution = problem.solve()
    return solution.value(problem.f), solution.value(inputs)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("gamma", "step"), [(0.95, 0), (0.9, 30)])
def test_a_numerical_value_is_ipopts(gamma, step):
    equations = {"x1": "x2", "x2": "x1 - x1^3 - 0.2*x2 + u"}
    system = System(equations, start=2, limits={"u": 1}, dt=0.1, steps=40, Qf=5)

    def rates(x, u):
        return casadi.vertcat(x[1], x[0] - x[0] ** 3 - 0.2 * x[1] + u)

    best = oracle(system, gamma=gamma)
    for start in ([0.5, 0.3], [-0.4, 1.2]):
        value, action = by_ipopt(rates, system, start, gamma, system.steps - step)
        assert best.value(start, step) == pytest.approx(value, rel=1e-5)
        assert best.action(start, step) == pytest.approx([action], abs=1e-3)
    assert best.kind == "numerical"


@pytest.mark.slow
def test_late_actions_along_an_optimal_episode_are_solved_again():
    """The step's weight in the first plan is then below round-off."""
    equations = {"x": "-x^3 + u + sin(t)", "t": "1"}
    system = System(
        equations, start={"x": 1, "t": (0, 0)}, limits={"u": 2}, dt=0.1, steps=80, Q=[1, 0]
    )
    walking, env = oracle(system, gamma=0.6), gym.make("KoopmanGym/Custom-v0", system=system)
    x, _ = env.reset(options={"x0": [1.0, 0.0]})
    for step in range(70):
        x = env.step(walking.action(x, step))[0]
    assert walking.action(x, 70) == pytest.approx(oracle(system, 0.6).action(x, 70), abs=1e-3)


@given(st.floats(0.9, 1), st.lists(st.floats(-1, 1), min_size=5, max_size=5))
def test_discounted_advantages_add_up_to_the_discounted_regret(gamma, inputs):
    system = load_system("TuMap", steps=5, Qf=3)
    best, env = oracle(system, round(gamma, 2)), gym.make("KoopmanGym/Custom-v0", system=system)
    x, _ = env.reset(options={"x0": [0.5, -0.5]})
    regret, lost = -best.value(x), 0.0
    for step, u in enumerate(inputs):
        lost += best.gamma**step * best.advantage(x, u, step)
        x, reward, *_ = env.step([u])
        regret -= best.gamma**step * reward
    assert lost == pytest.approx(regret, rel=1e-9)


@pytest.mark.slow
def test_under_noise_a_numerical_value_is_its_policys_mean_discounted_cost():
    system = System({"x": "x - x^3 + u"}, start=1, limits={"u": 1}, dt=0.1, steps=40, noise=0.3)
    best, envs = oracle(system, 0.9), gym.make_vec("KoopmanGym/Custom-v0", 2000, system=system)
    assert "koopman-hjb" in repr(best)  # Judged without the discount, LQR's law would win.
    x, _ = envs.reset(seed=0, options={"x0": [0.8]})
    total = 0.0
    for step in range(system.steps):
        x, rewards, *_ = envs.step(best.action(x, step))
        total -= 0.9**step * rewards.mean()
    assert best.value([0.8]) == pytest.approx(total, rel=0.02)
    assert best.action([0.8]) > oracle(system).action([0.8]) + 0.1  # It pushes back less.


def test_the_floor_is_the_gap_of_the_discounted_law():
    system = load_system("UnstableManifold")
    law = evaluate(system, lambda x: -2.112425 * x[1] + 1.312045 * x[0] ** 2, episodes=20)
    floor = discount_floor(system, 0.98, law.starts, law.optimal_costs)
    assert floor == pytest.approx(law.gap, rel=1e-4) and 0.008 < floor < 0.01


@pytest.mark.parametrize("gamma", [0, 1.01, -0.5, "high", float("nan")])
def test_a_discount_out_of_range(gamma):
    with pytest.raises(InputError, match="gamma"):
        oracle("TuMap", gamma=gamma)
