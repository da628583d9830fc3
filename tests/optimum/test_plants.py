"""Plants as engineers write them: physical units, bounds that bind, swing-ups and stiffness."""

import gymnasium as gym
import numpy as np
import pytest
from reference import ipopt_cost
from units import Units, plant

from koopman_gym import SolverError, System, evaluate, optimal_cost
from koopman_gym.optimum.numerical import solve_afresh

# Confirmed by a separate collocation solver.
KNOWN = {
    "servo": ((20, 0, 0), 7.20059),
    "piezo": ((5e-6, 0), 2.68407e-15),
    "one-sided": ((0, 1), 3.7330),
    "reactor": ((0.78796, 356.510), 243.70),
    "cart-pole": ((0.02739, -0.04604, 3.01147, -0.09669), 100.002),
    "acrobot": ((0, 0, 0, 0), 452.535),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_the_optimum_and_nmpc(name):
    start, cost = KNOWN[name]
    result = evaluate(plant(name), "nmpc", x0=start)
    assert result.optimal_costs[0] == pytest.approx(cost, rel=1e-4)
    assert -1e-5 < result.gap < 1e-3 and not result.details["failed_solves"]


@pytest.mark.slow
def test_a_wrapped_pendulum_finds_the_swing_that_simple_guesses_miss():
    assert optimal_cost(plant("wrapped-pendulum"), (3, 0.5)) < 232


@pytest.mark.slow
@pytest.mark.parametrize("name", ["planar-quadrotor", "rod", "buck", "levitation"])
def test_against_ipopt(name):
    system = plant(name, steps=30)
    start = system.target + 0.5 * (system.start[:, 1] - system.target)
    (solution,) = solve_afresh(system, start[None])
    assert solution.cost == pytest.approx(ipopt_cost(system, start, pieces=16), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("far_side", [1, 1e6])
def test_the_far_side_of_a_bound_does_not_matter(far_side):
    result = evaluate(plant("one-sided", bounds={"x1": (-0.25, far_side)}), "nmpc", x0=(0, 1))
    assert result.optimal_costs[0] == pytest.approx(KNOWN["one-sided"][1], rel=1e-4)
    assert result.gap < 1e-4
    assert "shaped by the lower bound -0.25 on x1" in " ".join(result.notes)


def test_the_bound_that_ends_an_episode_is_named():
    result = evaluate(plant("one-sided"), "lqr", x0=(0, 1))
    assert result.endings == {"at the lower bound -0.25 on x1": 1}


@pytest.mark.slow
def test_an_unstated_bound_shapes_nothing():
    result = evaluate(plant("servo"), "lqr", x0=(20, 0, 0))
    assert abs(result.gap) < 1e-4 and not result.notes


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["Duffing", "LogisticMap", "one-sided", "reactor", "buck"])
def test_the_optimum_and_nmpc_are_the_same_in_any_units(name, seed):
    system = plant(name)
    units, starts = Units.random(system, seed), system.sample_starts(np.random.default_rng(seed), 2)
    before = evaluate(system, "nmpc", x0=starts)
    after = evaluate(units.convert(system), "nmpc", x0=starts * units.states)
    assert after.optimal_costs / units.cost == pytest.approx(before.optimal_costs, rel=1e-5)
    assert after.gap == pytest.approx(before.gap, abs=1e-5)


@pytest.mark.slow
def test_a_very_stiff_plant_costs_what_its_slow_part_does():
    settings = {"start": 2, "limits": {"u": 1.5}, "dt": 0.1, "steps": 60}
    stiff = System({"x": "y + u", "y": "1e7*(sin(x) - y)"}, Q=[1, 0], **settings)
    slow = System({"x": "sin(x) + u"}, **settings)
    assert optimal_cost(stiff, (2, 0)) == pytest.approx(optimal_cost(slow, 2), rel=1e-5)


@pytest.mark.slow
def test_a_tank_that_empties_stays_empty():
    env = gym.make("KoopmanGym/Custom-v0", system=plant("tanks"))
    env.reset(options={"x0": [1, 1, 0.01, 0.01]})
    steps = [env.step([0, 0]) for _ in range(30)]
    assert not any(terminated for _, _, terminated, *_ in steps)
    assert steps[-1][0].tolist() == pytest.approx([0, 0, 0, 0], abs=1e-9)
    assert evaluate(plant("tanks"), "nmpc", x0=[0, 0, 0, 0]).gap < 1e-4


@pytest.mark.slow
def test_a_root_whose_edge_can_be_crossed_is_a_bound():
    equations = {"h": "u - sqrt(h) - 1", "T": "2*(h - 1) - 0.2*T"}
    settings = {"limits": {"u": (0, 4)}, "dt": 0.1, "steps": 40, "Q": [0.1, 10], "R": 0.01}
    leaky = System(equations, start=[(0.1, 1), (5, 8)], target=[1, 0], **settings)
    notes = " ".join(evaluate(leaky, "lqr", x0=(0.5, 6)).notes)
    assert "shaped by h = 0" in notes and "roots need h >= 0" in notes
    assert not evaluate(leaky, "nmpc", x0=(0.5, 6), optimum=False).diverged.any()


@pytest.mark.slow
def test_a_start_that_cannot_be_saved_names_the_bound_and_is_left_out_of_both_means():
    system, doomed, fine = plant("levitation"), (0.0041, 0.006, 1.35), (0.007, 0, 1)
    with pytest.raises(SolverError, match="the lower bound 0 on x"):
        optimal_cost(system, doomed)
    with pytest.warns(RuntimeWarning, match="1 of 2 starts have no optimum"):
        result = evaluate(system, "lqr", x0=[doomed, fine])
    assert result.mean_cost == result.costs[1]
    assert result.mean_cost / result.optimal_costs[1] - 1 == pytest.approx(result.gap)


@pytest.mark.slow
def test_a_symmetric_plant_has_one_optimum_from_mirrored_starts():
    """Every start of the survey swings this one up the same way round."""
    start = np.array([0.08, -0.05, 0.09, 0.03])
    costs = [optimal_cost("Acrobot", sign * start) for sign in (1, -1)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The optimum was found by only one guess")
@pytest.mark.parametrize(
    ("start", "narrow_optimum"),
    [
        ((-0.28, -0.33, 2.7, -0.2), 56.5),
        ((0.09, -0.38, -2.68, -0.21), 60),
        ((0.39577876, -0.01980739, 2.64208476, 0.30987483), 55),
    ],
)
def test_a_narrow_optimum_is_not_lost_to_a_broad_one(start, narrow_optimum):
    """Nearly every guess leads to a swing-up with one more swing, which costs about 80."""
    assert optimal_cost("CartPole", start) == pytest.approx(narrow_optimum, rel=0.02)


@pytest.mark.slow
def test_mirrored_starts_agree_where_the_nearest_plans_all_go_one_way_round():
    system = plant("Acrobot", R=1.0)
    starts = system.sample_starts(np.random.default_rng(9), 16)
    costs = [[optimal_cost(system, sign * start) for start in starts] for sign in (1, -1)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-3)
