import numpy as np
import pytest
from reference import EQUATIONS, EXACT, ipopt_cost
from scipy.optimize import least_squares, minimize

from koopman_gym import SolverError, evaluate, optimal_cost
from koopman_gym.optimum.numerical import solve_afresh
from koopman_gym.simulation.policy import ByStep
from koopman_gym.simulation.trajectory import simulate
from koopman_gym.systems.lookup import load_system

KNOWN = [
    ("UnstableManifold", (-5, 5), 990.3276),
    ("QuadraticManifold", (2, -1), 75.73665),
    ("QuarticManifold", (2, -1), 81.24317),
    ("PolynomialManifold", (2, -1), 42.72328),
    ("RotatedManifold", (2, -1), 7.113735),
    ("DiscreteManifold", (2, -1), 42.12820),
    ("TuMap", (2, -1), 24.71263),
    ("BilinearManifold", (-5, 5), 81.82638),
    ("LogisticMap", 0.1, 0.5151036),
    ("FiniteTimeBlowup", 2, 12.14596),
    ("Duffing", (2, 0), 4.970813),
    ("VanDerPol", (0.5, 0.5), 1.004337),
    ("Pendulum", (3, 0), 17.09491),
    ("FluidFlow", (1, 1, 0.5), 3.544319),
    ("Lorenz", (0, 1, 20), 42.516),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "x0", "cost"), KNOWN)
def test_known_optimal_costs(name, x0, cost):
    assert optimal_cost(name, x0) == pytest.approx(cost, rel=1e-5)


@pytest.mark.slow
def test_the_reactors_optimum_is_ipopts():
    system = load_system("Reactor")
    start = system.start.mean(axis=1)
    assert optimal_cost(system, start) == pytest.approx(ipopt_cost(system, start), rel=1e-4)


@pytest.mark.slow
def test_the_cart_pole_finds_a_quick_swing_up_that_few_guesses_lead_to():
    # Most guesses end at 79.9.
    assert optimal_cost("CartPole", (0.31, -0.18, 2.79, 0.2)) < 67


def tu_map_residuals(inputs):
    states = [[2, -1]]
    for u in inputs[:-1]:
        states.append(EQUATIONS["TuMap"](states[-1], u))
    return np.concatenate([np.ravel(states), inputs])


@pytest.mark.slow
@pytest.mark.parametrize("limit", [5, 0.2])
def test_against_scipy_on_the_nonlinear_map(limit):
    system = load_system("TuMap", steps=20, limits=limit)
    direct = least_squares(tu_map_residuals, np.zeros(20), bounds=(-limit, limit), ftol=1e-14)
    result = evaluate(system, "kooc", x0=[2, -1])
    assert result.optimal_costs[0] == pytest.approx(2 * direct.cost, rel=1e-7)
    assert result.optimum_kind == ("exact" if limit == 5 else "numerical")


def test_against_scipy_through_the_environments_own_steps():
    system, start = load_system("RotatedManifold", steps=8, dt=0.4, Q=[[2, 1], [1, 3]]), np.ones(2)
    direct = minimize(
        lambda u: simulate(system, start, ByStep(lambda k, _: [u[k]])).cost, np.zeros(8)
    )
    assert optimal_cost(system, start) == pytest.approx(direct.fun, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keywords"),
    [*((name, {}) for name in EXACT), ("QuadraticManifold", {"lam": -2e4, "steps": 30})],
)
def test_riccati_against_ipopt_on_the_nonlinear_problem(name, keywords):
    system, start = load_system(name, **keywords), np.array([1.5, -1.0])
    exact = optimal_cost(system, start)
    assert exact == pytest.approx(ipopt_cost(system, start, pieces=256), rel=2e-6)
    assert next(solve_afresh(system, start[None])).cost == pytest.approx(exact, rel=1e-6)


@pytest.mark.slow
def test_small_steps_approach_the_closed_form_for_blow_up():
    closed_form = 2 * (8 + 5**1.5 - 1) / 3
    cost = optimal_cost(load_system("FiniteTimeBlowup", dt=0.005, steps=1200), 2)
    assert closed_form < cost < closed_form * 1.0002


@pytest.mark.slow
def test_only_starts_at_which_a_limit_binds_are_solved_numerically():
    system = load_system("UnstableManifold", limits=25, steps=100)
    result = evaluate(system, "kooc", x0=[[1, 1], [-5, 5], [-5, 1]])
    free = evaluate(system.replace(limits=1000), "kooc", x0=result.starts).optimal_costs
    assert result._optimum.exact.tolist() == [True, True, False]
    assert free[2] * 1.0001 < result.optimal_costs[2] <= result.costs[2]


@pytest.mark.slow
def test_a_failed_solve_is_reported():
    with pytest.raises(
        SolverError, match=r"No optimum was found from \[5\].*bound 10 on x.*too weak"
    ):
        optimal_cost(load_system("FiniteTimeBlowup", steps=20), 5)
    with pytest.warns(RuntimeWarning, match="1 of 2 starts have no optimum"):
        result = evaluate(load_system("FiniteTimeBlowup", steps=20), "lqr", x0=[5, 0.5])
    assert np.isnan(result.optimal_costs).tolist() == result.diverged.tolist() == [True, False]
    assert result.gap == pytest.approx(result.costs[1] / result.optimal_costs[1] - 1)


@pytest.mark.slow
def test_mirrored_starts_cost_the_same_where_the_likeliest_guesses_find_a_worse_optimum():
    # The plant is odd and the cost even. From these starts a local optimum costs 2.963.
    costs = [optimal_cost("VanDerPol", (-0.375 * side, 0.875 * side)) for side in (1, -1)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6) and costs[0] < 2.6
