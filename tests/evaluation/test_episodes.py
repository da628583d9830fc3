"""What a scored episode is: its start, its kicks, its charges, and the optimum beside it."""

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from by_hand import scalar_map, square, squares_optimum, stepped_costs

from koopman_agents.lqr import LQR
from koopman_gym import Agent, evaluate, load_system, validate
from koopman_gym.evaluation import harness, statistics
from koopman_gym.evaluation.comparison import Entrant, compare
from koopman_gym.optimum import solve
from koopman_gym.optimum.search.solution import NumericalSolution


def halving(x):
    return -x / 2


def halving_batches(x):
    return -x / 2


halving_batches.batched = True


def test_a_seeds_starts_are_numpys_uniform_draws_from_the_box():
    system = load_system("DoubleWell")
    expected = np.random.default_rng(7).uniform([-1.5, -1], [1.5, 1], (100, 2))
    assert harness.choose_starts(system, None, 7, None) == pytest.approx(expected)


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("agent", [halving, halving_batches])
def test_later_batches_have_their_own_kicks_and_a_crash_pays_no_terminal_cost(
    agent, wrapped, monkeypatch
):
    monkeypatch.setattr("koopman_gym.simulation.rollout._BATCH", 4)
    monkeypatch.setattr("koopman_gym.adapters.wrappers.episodes._BATCH", 4)
    system = scalar_map("1.4*x + u", noise=0.6, steps=4, bounds=1.6, Qf=1e6)
    env = gym.make("KoopmanGym/Custom-v0", system=system)
    result = evaluate(gym.Wrapper(env) if wrapped else env, agent, 11, seed=5, optimum=False)
    assert 0 < result.diverged.sum() < 11
    assert result.costs == pytest.approx(stepped_costs(system, halving, result.starts, 5), rel=1e-9)


def test_validation_has_other_kicks_than_a_score():
    system = scalar_map("x + u", noise=0.3)
    result = validate(system, halving, 3)
    assert not np.isclose(result.costs, stepped_costs(system, halving, result.starts)).any()


@pytest.mark.parametrize(
    ("settings", "worst_rate", "worst_end"),
    [
        ({}, 3**2 + 9**2, 0),
        ({"Qf": 1e6}, 3**2 + 9**2, 1e6 * 3**2),
        ({"terms": {"cube": {"error": "x^3", "weight": 5}}}, 3**2 + 9**2 + 5 * 3**6, 0),
    ],
)
def test_a_crash_costs_twice_the_worst_episode_of_10_000_steps(settings, worst_rate, worst_end):
    system = scalar_map("x + u", bounds=(-2, 3), **settings)
    result = evaluate(system, lambda _: 9, x0=[1], optimum=False)
    assert result.costs == pytest.approx([2 * (10_000 * worst_rate + worst_end)])


def test_a_small_cost_is_not_taken_for_round_off():
    result = evaluate(scalar_map("x + u"), "zero", x0=[1e-8])
    assert result.gap == pytest.approx(2 / 1.5 - 1)


def test_any_cost_over_a_free_optimum_is_an_infinite_gap():
    assert evaluate(scalar_map("x + u"), lambda _: 1, x0=[0]).gap == np.inf


def test_the_interval_holds_95_percent_of_the_resamples():
    quantiles = scipy.stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    assert statistics.percentile_interval(quantiles) == pytest.approx((-1.96, 1.96), abs=0.01)


class Seeded(Agent):
    """It pushes by its seed, but only in an episode's first step."""

    def __init__(self, env, seed=0):
        super().__init__(env)
        self.seed = self.push = seed

    def reset(self):
        self.push = self.seed

    def act(self, observation):
        push, self.push = self.push, 0
        return np.array([float(push)])


def test_an_agent_gets_the_scores_seed_and_a_reset_for_each_episode(monkeypatch):
    monkeypatch.setattr(harness, "find_agent", lambda *_: Seeded)
    result = evaluate(scalar_map("x + u"), "seeded", x0=[[1], [1]], seed=3)
    assert result.costs == pytest.approx([1 + 3**2 + 4**2] * 2)


def test_a_law_is_not_compiled_in_place_of_an_agent_that_does_more(monkeypatch):
    class Idle(LQR):
        def act(self, observation):
            return np.zeros(1)

    monkeypatch.setattr("koopman_gym.simulation.rollout.COMPILE_FROM_STEPS", 0)
    system = scalar_map("x + u")
    weak = LQR(system.replace(limits={"u": 0.1}))
    assert evaluate(system, Idle(system), x0=[1]).costs == pytest.approx([2])
    assert evaluate(system, weak, x0=[1]).costs == pytest.approx([1 + 0.9**2 + 2 * 0.1**2])


@pytest.fixture
def first_found(monkeypatch):
    """Sets what the solver finds from any start."""

    def find(solution):
        def search(_, starts):
            yield from enumerate([solution] * len(starts))

        monkeypatch.setattr(solve, "numerical_optima", search)

    return find


@pytest.mark.slow
@pytest.mark.parametrize(
    "found", [NumericalSolution(1.5 * 1.0001), NumericalSolution(failure="None was found.")]
)
def test_an_agent_that_finishes_below_the_optimum_or_without_one_mends_it(first_found, found):
    first_found(found)
    starts = np.ones((1, 1))
    best = Entrant(lambda x: -0.5 * (x == 1), {})
    result = compare(square(), {"best": best}, starts, 0).scored["best"]
    assert result.optimal_costs == pytest.approx(squares_optimum(starts[0]), rel=1e-6)


@pytest.mark.parametrize("order", [1, -1])
def test_the_least_cost_of_any_agent_stands_where_the_solver_gets_no_lower(
    first_found, monkeypatch, order
):
    first_found(NumericalSolution(9.0))
    monkeypatch.setattr(harness, "solve_from_episode", lambda *_: NumericalSolution(8.0))
    entrants = [("good", Entrant(halving, {})), ("idle", Entrant("zero", {}))][::order]
    comparison = compare(square(), dict(entrants), np.ones((1, 1)), 0)
    good = 1 + 0.5**2 + 0.5**2 + 0.25**2
    assert comparison.scored["idle"].gap == pytest.approx(2 / good - 1)
    assert comparison.scored["good"].gap == 0
    assert "is an agent's own episode" in comparison.notes()[0]
