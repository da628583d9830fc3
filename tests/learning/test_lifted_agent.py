"""`lifted_agent`, against SciPy's Riccati solver and a direct optimisation."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from koopman_gym import InputError, System, design, evaluate, lifted_agent, load_system

# x1+ = 0.9 x1 and x2+ = 1.1 x2 - x1^2 + u, on z = (x1, x2, x1^2)
A, B = np.array([[0.9, 0, 0], [0, 1.1, -1], [0, 0, 0.81]]), np.array([[0], [1.0], [0]])
EQUATIONS = {"x1": "0.9*x1", "x2": "1.1*x2 - x1^2 + u"}
MAP = System(EQUATIONS, time="discrete", start=1, limits={"u": 50}, steps=200)
X = np.array([0.8, -0.5])


def lift(x):
    return np.array([x[0], x[1], x[0] ** 2])


def lqr_action(x):
    P = scipy.linalg.solve_discrete_are(A, B, np.diag([1.0, 1, 0]), 1)
    return -B.T @ P @ A @ lift(x) / (1 + B.T @ P @ B)[0]


@pytest.mark.parametrize("horizon", [None, 1, 7])
def test_on_an_exact_model_it_is_lqr_at_any_horizon(horizon):
    agent = lifted_agent(MAP, lift, A, B, horizon=horizon)
    assert agent.act(X) == pytest.approx(lqr_action(X)) and not agent.caveats


@pytest.mark.parametrize("seed", range(4))
def test_any_basis_of_the_observables_gives_the_same_action(seed):
    rng = np.random.default_rng(seed)
    T = 10.0 ** rng.uniform(-5, 5, (3, 1)) * rng.normal(size=(3, 3))
    back = np.linalg.inv(T)
    agent = lifted_agent(MAP, lambda x: T @ lift(x), T @ A @ back, T @ B, C=back[:2])
    assert agent.act(X) == pytest.approx(lqr_action(X), rel=1e-6)


def test_a_stray_unstable_mode_does_not_take_over_the_gain():
    """x2^2 is no part of the subspace, and a fit leaves it a trace of the input and the state."""
    rough = scipy.linalg.block_diag(A, 1.21)
    rough[1, 3] = 1e-9
    agent = lifted_agent(MAP, lambda x: [*lift(x), x[1] ** 2], rough, [0, 1, 0, 1e-3])
    assert agent.act(X) == pytest.approx(lqr_action(X), rel=1e-3)


def test_an_unstable_state_that_the_cost_sees_late_is_no_stray_mode():
    equations = {"a": "0.5*a + 1e-6*b", "b": "1.2*b + u"}
    system = System(equations, time="discrete", start=1, limits={"u": 9}, Q=[1, 0], steps=300)
    rough = scipy.linalg.block_diag([[0.5, 1e-6], [0, 1.2]], 0.1)
    agent = lifted_agent(system, lambda x: [*x, x[1] ** 2], rough, [0, 1, 0])
    assert 1.2 + agent.act([0, 1]) == pytest.approx(1 / 1.2)  # The pole is mirrored.


def test_a_target_away_from_the_origin_needs_a_constant():
    equations = {"x": "0.5*x + u + 1"}
    system = System(equations, time="discrete", start=[(0, 9)], limits={"u": 20}, target=6)
    agent = lifted_agent(system, lambda x: [x[0], 1], [[0.5, 1], [0, 1]], [1, 0])
    assert abs(evaluate(system, agent, 3).gap) < 1e-9 and not agent.caveats
    assert "was shifted" in lifted_agent(system, lambda x: x, [[0.5]], [[1]]).caveats[0]


def test_on_a_flow_it_is_near_the_optimum():
    generator = np.zeros((4, 4))
    generator[:3] = [[-0.1, 0, 0, 0], [0, 1, -1, 1], [0, 0, -0.2, 0]]
    step = scipy.linalg.expm(0.1 * generator)
    agent = lifted_agent("UnstableManifold", lift, step[:3, :3], step[:3, 3:])
    assert evaluate("UnstableManifold", agent, 3).gap < 1e-5


@pytest.mark.parametrize("gain", [0.0, 0.4])
def test_a_plan_within_the_limits_is_that_of_a_direct_optimisation(gain):
    equations = {"x": "x + 0.5*v", "v": f"v + u*(0.5 + {gain}*x)"}
    system = System(equations, time="discrete", start=1, limits={"u": 0.5}, steps=200)
    F, G, N = np.array([[1, 0.5], [0, 1]]), np.array([[0], [0.5]]), [[[0, 0], [gain, 0]]]
    P = scipy.linalg.solve_discrete_are(F, G, np.eye(2), 1)

    def cost(inputs):
        x, total = np.array([1.0, 0.8]), 0.0
        for u in inputs:
            x, total = system.f(x, [u]), total + x @ x + u**2
        return total + x @ P @ x

    best = scipy.optimize.minimize(cost, np.zeros(6), bounds=[(-0.5, 0.5)] * 6, tol=1e-13).x
    mpc = lifted_agent(system, lambda x: x, F, G, N if gain else None, horizon=6)._mpc
    plan = mpc.step(None, [1.0, 0.8])[0] * system.scales.inputs
    assert (best == -0.5).any() and (np.abs(best) < 0.49).any()
    np.testing.assert_allclose(plan, best, atol=2e-3)


@pytest.mark.slow
def test_it_solves_every_step_while_the_input_swings_between_its_limits():
    short = load_system("Lorenz", steps=60, limits=15)
    step = design.linearise(short).sampled(short.dt)
    F, C = scipy.linalg.block_diag(step.A, 1), np.column_stack([np.eye(3), short.target])
    agent = lifted_agent(short, lambda x: [*(x - short.target), 1], F, [*step.B, [0]], None, C, 80)
    result = evaluate(short, agent, episodes=5, optimum=False)
    assert result.saturation > 0.2 and result.details["failed_solves"] == 0


def test_after_a_failed_solve_each_row_follows_its_own_plan(monkeypatch):
    agent, states = lifted_agent(MAP, lift, A, B, horizon=4), np.array([X, -2 * X])
    expected = [MAP.scales.inputs * agent._mpc.step(None, x)[0][1] for x in states]
    _, memory = agent.predict(states, None, np.ones(2, dtype=bool))
    monkeypatch.setattr(agent._mpc, "_minimum", lambda *_: None)
    for _ in range(2):  # A step leaves the memory that it was given as it was.
        actions, _ = agent.predict(0 * states, memory, np.zeros(2, dtype=bool))
        np.testing.assert_allclose(actions, expected, rtol=1e-12)
    assert agent.failed_solves == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": A[:2]}, r"A must have shape \(3, 3\).*got \(2, 3\)"),
        ({"B": B.T}, r"B must have shape \(3, 1\).*Transpose"),
        ({"N": np.zeros((2, 3, 3))}, r"N must have shape \(1, 3, 3\)"),
        ({"C": np.eye(3)}, r"C must have shape \(2, 3\)"),
        ({"A": A * np.nan}, "A must be finite"),
        ({"lift": lambda x: [*x, np.nan]}, "lift returns nan in entry 2"),
        ({"lift": lambda x: lift(x)[::-1]}, "does not give the state back"),
        ({"lift": lambda x: x[:, :3]}, r"one state.*lift\(x\[None\]\)"),
        ({"lift": lambda x: np.outer(x, x)}, r"got shape \(2, 2\)"),
        ({"lift": A}, "must be a function"),
        ({"horizon": 0}, "horizon"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        lifted_agent(MAP, **{"lift": lift, "A": A, "B": B} | changes)


def test_a_lift_that_fails_later_says_where():
    agent = lifted_agent(MAP, lambda x: lift(x) if x[0] < 2 else np.full(3, np.nan), A, B)
    with pytest.raises(InputError, match=r"nan in entry 0 at the state \[3"):
        agent.act([3.0, 0.0])


def test_an_angle_is_the_same_on_any_turn():
    system = load_system("CartPole")
    agent = lifted_agent(system, lambda x: x, 0.9 * np.eye(4), np.ones(4))
    assert agent.act([0, 0, 0.1 + 2 * np.pi, 0]) == pytest.approx(agent.act([0, 0, 0.1, 0]))
