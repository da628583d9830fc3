"""The search among local optima: where its guesses come from, when it stops, and when it doubts."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from brute_force import brute_force
from random_plants import random_plant
from scipy.optimize import minimize_scalar
from units import Units, plant

from koopman_gym import System, evaluate, load_system, optimal_cost
from koopman_gym.optimum.ddp.layout import PIECES, Pieces
from koopman_gym.optimum.ddp.optimiser import TrajectoryOptimiser
from koopman_gym.optimum.ddp.plan import Guess, Plan
from koopman_gym.optimum.ddp.regulator import finite_horizon_regulator
from koopman_gym.optimum.search.collocation import Collocation
from koopman_gym.optimum.search.guesses import Guesses
from koopman_gym.optimum.search.multistart import ROUGH, Search
from koopman_gym.optimum.search.rest_points import rest_points
from koopman_gym.optimum.search.solver import Candidate, Solver
from koopman_gym.simulation.policy import ByStep
from koopman_gym.simulation.trajectory import simulate

REACTOR_START = np.array([2.61, 0.98, 107.73, 104.29])


@pytest.mark.slow
def test_the_optimum_and_nmpc_stay_at_a_reactors_second_steady_state():
    system = plant("van-de-vusse")
    held = simulate(system, REACTOR_START, ByStep(lambda *_: [26, -3000]))
    by_ipopt = system.derived(Collocation).solve(held.states, held.inputs)[2]
    result = evaluate(system, "nmpc", x0=REACTOR_START)
    assert result.optimal_costs[0] == pytest.approx(by_ipopt, rel=1e-4) and by_ipopt < 0.2841
    assert abs(result.gap) < 1e-4


@pytest.mark.slow
def test_the_second_steady_state_is_found_in_any_units():
    system = plant("van-de-vusse")
    units = Units.random(system, 0)
    cost = optimal_cost(units.convert(system), REACTOR_START * units.states)
    assert cost / units.cost == pytest.approx(0.28359, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 8, 12, 16, 20])
def test_random_plants_against_a_dynamic_programme_and_ipopt(seed):
    problem = random_plant(seed)
    problem = replace(problem, starts=problem.starts[:2])
    result = evaluate(problem.system(), "zero", x0=problem.starts)
    assert result.optimal_costs == pytest.approx(brute_force(problem), rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "start", "achieved"),
    [
        # Most guesses agree on a route that costs 14 % more.
        ("Lorenz", (16.25457401, -6.44216955, 40.49117529), 282.406),
        # A switch one step off costs 0.2 % more.
        ("CartPole", (-0.44248641, 0.12699867, -2.69959885, -0.08363036), 60.8557),
    ],
)
def test_optima_that_only_a_variation_of_the_best_plan_finds(name, start, achieved):
    assert optimal_cost(name, start) < achieved * (1 + 1e-4)


@pytest.mark.slow
def test_guesses_that_all_agree_are_not_trusted_until_each_kind_has_had_a_turn():
    # IPOPT finds 17.06. Lines, borrowed plans and the first three screened guesses all give 28.15.
    problem = random_plant(10130)
    assert optimal_cost(problem.system(), problem.starts[2]) == pytest.approx(17.06, rel=2e-3)


def test_rest_points_are_the_cheapest_places_on_other_branches():
    # At rest, u = x^3 - x. The cost x^2 + 50 u^2 then has minima near x = -1 and 1.
    system = System({"x": "x - x^3 + u"}, start=2, limits={"u": 0.3}, R=50, dt=0.1)
    least = minimize_scalar(lambda x: x**2 + 50 * (x**3 - x) ** 2, bounds=(0.7, 1.3))
    points = rest_points(system)
    assert sorted(p.state[0] for p in points) == pytest.approx([-least.x, least.x], abs=0.02)
    for point in points:
        assert point.inputs == pytest.approx(point.state**3 - point.state, abs=1e-8)
        assert point.cost == pytest.approx(0.1 * least.fun, rel=0.03)


def test_hovering_beside_the_target_is_no_rest_point():
    assert not rest_points(load_system("PlanarQuadrotor"))


@pytest.mark.slow
def test_a_rest_point_leads_to_its_optimum_with_no_help_from_random_inputs(monkeypatch):
    system = plant("van-de-vusse")
    monkeypatch.setattr(Guesses, "screened", lambda self, _: itertools.repeat(self.regulator()))
    monkeypatch.setattr(
        "koopman_gym.optimum.search.multistart.variation", lambda *_: stay_home(system)
    )
    assert Solver(system).search(REACTOR_START).cost == pytest.approx(0.28359, rel=1e-4)


def stay_home(system):
    return Guess(system.target[None], np.zeros((0, system.m)), np.zeros((0, system.m, system.n)))


@pytest.mark.slow
def test_screening_keeps_the_cheapest_candidate_and_only_patches_that_help():
    system = System({"x": "x + u"}, start=5, limits={"u": 2}, R=1e-3, time="discrete", steps=4)
    # Each is a level, and the steps from and to which it is held.
    candidates = [(1, 0, 4), (-1, 0, 4), (0, 0, 4), (-2, 0, 1), (2, 1, 2), (0, 3, 4), (2, 0, 4)]
    levels = np.array([[[level]] * PIECES for level, _, _ in candidates], dtype=float)
    switches = np.array([[first] + [end] * PIECES for _, first, end in candidates])
    guess = Guess(*map(np.zeros, [(5, 1), (4, 1), (4, 1, 1)]), pieces=Pieces(levels, switches))
    optimiser = TrajectoryOptimiser(system, finite_horizon_regulator(system, 4))
    plan = optimiser.solve(np.array([5.0]), guess, replace(ROUGH, iterations=0))
    assert plan.inputs[:, 0].tolist() == [-2, -1, -1, 0]


def scripted_search(costs, variations=None):
    """Guesses lead to these costs in turn, and variations to theirs. None is a guess given up."""
    system = load_system("LogisticMap")
    own = iter(costs)
    varied = itertools.chain(variations or (), itertools.repeat(None))

    def solve(start, guess, *_):
        cost = next(varied if len(guess.inputs) else own)
        arrays = map(np.zeros, [(3, 1), (2, 1), (2, 1, 1)])
        return cost and Plan(*arrays, cost, 0.0, True, np.zeros((3, 1)), 0.0, 0.0)

    optimiser = SimpleNamespace(
        system=system, horizon=2, iterations=0, must_stop=False, solve=solve
    )
    optimiser.defect_cost_to_target = lambda _: 1.0
    return Search(optimiser, np.zeros(1)).run(itertools.repeat(stay_home(system)))


def test_the_search_lasts_longer_the_more_rivals_it_meets():
    searches = [
        scripted_search(itertools.cycle([1.0, *(1.1 + 0.01 * np.arange(rivals))]))
        for rivals in (0, 1, 5)
    ]
    few, more, most = (search.tried for search in searches)
    assert few < more < most and not any(search.doubt for search in searches)


def test_a_better_plan_makes_the_search_begin_its_count_again():
    steady = scripted_search(itertools.cycle([1.0, None]))
    late = scripted_search(itertools.chain([1.0, None] * 2, itertools.cycle([0.5, None])))
    assert late.best_cost == 0.5 and late.tried >= steady.tried + 4


def test_a_variation_can_lower_the_cost_but_confirms_nothing():
    search = scripted_search(itertools.cycle([1.0, 2.0]), variations=[0.9] * 50)
    assert search.best_cost == 0.9 and search.doubt == "was found by only one guess of many"


def test_very_many_rivals_are_a_doubt_even_if_the_best_is_confirmed():
    search = scripted_search(itertools.cycle([1.0, 1.0, *np.linspace(1.1, 1.4, 60)]))
    assert search.confirmations > 3 and "very many local optima" in search.doubt


@pytest.mark.slow
def test_a_rugged_plants_optimum_comes_with_a_warning():
    problem = random_plant(7)
    with pytest.warns(RuntimeWarning, match="a lower cost may exist"):
        optimal_cost(problem.system(), problem.starts[2])  # From starts[1], round-off decides.


@pytest.fixture
def unsettled():
    """The search has left Duffing with no better than doing nothing."""
    system = load_system("Duffing", steps=60)
    episode = simulate(system, np.array([2.0, 0.0]), ByStep(lambda *_: [0.0]))
    return system, Candidate(None, episode, episode.cost)


@pytest.mark.slow
def test_ipopt_takes_over_from_a_plan_that_has_not_converged(unsettled):
    system, candidate = unsettled
    solution = Solver(system).finish(candidate)
    assert solution.cost == pytest.approx(optimal_cost(system, (2, 0)), rel=1e-5)
    assert solution.cost < 0.75 * candidate.cost and solution.doubt is None
    assert Solver(system).finish(replace(candidate, doubt="was rare")).doubt == "was rare"


@pytest.mark.slow
def test_an_optimum_that_ipopt_cannot_settle_either_is_in_doubt(unsettled, monkeypatch):
    system, candidate = unsettled
    monkeypatch.setattr(Collocation, "solve", lambda *_: None)
    solution = Solver(system).finish(candidate)
    assert (solution.cost, solution.doubt) == (candidate.cost, "did not converge")
