"""Which controller is a noisy plant's reference, and that it meets the score's own kicks."""

import re

import numpy as np
import pytest
from by_hand import scalar_map, square, squares_optimum, stepped_costs

from koopman_gym import evaluate, optimal_cost, oracle
from koopman_gym.evaluation.harness import choose_starts
from koopman_gym.optimum.planner import Planner
from koopman_gym.reference import choice
from koopman_gym.reference.controller import REPLANNING, Controller
from koopman_gym.reference.noisy_answers import UnderNoise
from koopman_gym.reference.regret import first_episode_regrets
from koopman_gym.reference.scored import scored_optimum
from koopman_gym.simulation.kicks import keys_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def contestants(monkeypatch, tmp_path):
    """Sets who takes part. Each test is a release of its own, so it shares no cached choice."""

    def enter(*agents, replanning=True):
        monkeypatch.setattr(choice, "AGENTS", agents)
        monkeypatch.setattr(choice, "is_small_enough", lambda _: replanning)

    monkeypatch.setattr(choice, "library_versions", lambda: str(tmp_path))
    enter("kooc", "lqr")
    return enter


@pytest.mark.slow
def test_replanning_is_the_reference_where_it_is_optimal_and_no_law_is():
    system = square(noise=0.2)
    result = evaluate(system, "zero", 5, seed=3, trajectories=True)
    x, following = np.array([episode.states[:2, 0] for episode in result.trajectories]).T
    best = squares_optimum(x, kick=following - x**2)
    assert result.optimal_costs == pytest.approx(best, rel=1e-5)
    assert "those of replanning" in repr(result) and result.optimum_kind == "numerical"

    shown = scored_optimum(system, result.starts, 3).trajectory(system, result.starts, 2)
    assert shown.cost == pytest.approx(best[2], rel=1e-5)
    _, so_far = first_episode_regrets(system, {"zero": result.trajectories[0]}, 3)["zero"]
    assert so_far[-1] == pytest.approx(result.costs[0] - best[0], rel=1e-4)


@pytest.mark.slow
def test_replanning_is_not_chosen_for_a_lead_under_a_percent():
    system = square(noise=0.01, start=(0.05, 0.1))  # It saves x^4 / 2 of x^2, or 0.5 % at most.
    assert choice.best_controller(system).name == "lqr"


@pytest.mark.parametrize("agents", [("zero", "lqr"), ("lqr", "zero")])
def test_the_cheapest_agent_is_the_reference(contestants, agents):
    contestants(*agents, replanning=False)
    assert choice.best_controller(scalar_map("x + sin(x) + u", noise=0.1, steps=5)).name == "lqr"


def test_a_riccati_law_that_often_meets_a_limit_competes_clipped_and_is_not_exact(contestants):
    contestants("zero", replanning=False)
    answers = oracle(scalar_map("x + u", noise=0.1, limits={"u": 0.5}))
    assert answers.kind == "numerical"
    assert answers.action([[0.8], [1.4]])[:, 0] == pytest.approx([-0.4, -0.5])


def test_an_agent_that_beats_the_reference_is_warned_of_and_moves_no_optimum(contestants):
    contestants("zero", replanning=False)
    system = scalar_map("x + 0.1*sin(x) + u", noise=0.1, steps=8, bounds=2)
    with pytest.warns(RuntimeWarning) as caught:
        free, result = (evaluate(system, agent, 60) for agent in ("zero", "lqr"))
    assert any("less than the reference on average" in str(one.message) for one in caught)
    assert 0 < free.diverged.sum() < 40 and not result.diverged.any()
    np.testing.assert_allclose(result.optimal_costs, np.where(free.diverged, np.nan, free.costs))


def test_a_cached_reference_serves_only_the_same_plant_starts_and_kicks():
    first = {"pole": 0.5, "noise": 0.3, "starts": [[1.0], [1.2]], "seed": 0}
    for change in ({}, {"seed": 1}, {"starts": [[1.0], [1.3]]}, {"pole": 0.6}, {"noise": 0.4}, {}):
        pole, noise, starts, seed = (first | change).values()
        system = scalar_map(f"{pole}*x", limits=None, noise=noise, steps=4)
        true = stepped_costs(system, lambda _: (), starts, seed)
        assert scored_optimum(system, np.array(starts), seed).costs == pytest.approx(true)


def test_a_cached_choice_serves_only_the_same_starts_and_release(contestants, monkeypatch):
    def chosen(agent, **settings):
        contestants(agent, replanning=False)
        return choice.best_controller(square(noise=0.2, bounds=99, **settings)).name

    assert [chosen("zero"), chosen("lqr"), chosen("lqr", start=1)] == ["zero", "zero", "lqr"]
    monkeypatch.setattr(choice, "library_versions", lambda: "a later release")
    assert chosen("lqr") == "lqr"


def test_the_choice_is_made_on_starts_that_no_score_has():
    system = square(noise=0.2)
    scored = [choose_starts(system, 100, seed, None) for seed in range(40)]
    assert not np.isin(choice.trial_starts(system), scored).any()


@pytest.mark.slow
def test_an_episode_of_the_reference_owes_nothing_to_an_earlier_plan():
    system, start = square(noise=0.2, steps=4), np.array([0.6])
    fresh, used = Controller(system, REPLANNING), Controller(system, REPLANNING)
    used.replanning.step(used.replanning.first_memory(), [1.0])
    assert used.episode(start, 5, 1).inputs.tolist() == fresh.episode(start, 5, 1).inputs.tolist()


@pytest.mark.slow
def test_with_no_plan_the_reference_falls_back_on_lqr(monkeypatch):
    monkeypatch.setattr(Planner, "search", lambda *_: None)
    controller = Controller(scalar_map("x + u", noise=0.1, steps=99), REPLANNING)
    policy = controller.policy()
    assert policy.step(policy.first_memory(), [1.0])[1] == pytest.approx([(1 - 5**0.5) / 2])


@pytest.mark.slow
def test_a_sampled_value_states_its_standard_error():
    with pytest.warns(RuntimeWarning, match="standard error") as caught:
        value = optimal_cost(square(noise=0.2), [0])
    stated = float(re.search(r"([\d.]+)%", str(caught[0].message))[1]) / 100
    assert stated == pytest.approx((2 / 32) ** 0.5, rel=0.4)  # Of the mean of 32 squared kicks
    assert value == pytest.approx(0.2**2, rel=3 * stated)


def test_a_sampled_advantage_counts_the_terminal_cost_and_each_kick_once(contestants):
    contestants("zero", replanning=False)
    system = square(noise=0.01, Qf=3)
    assert oracle(system).advantage([1], [-0.5], 1) == pytest.approx(0.25 + 3 * -0.75, rel=0.01)
    starts = np.ones((3, 1))
    costs = UnderNoise(system)._costs_after(starts, 0 * starts, keys_of(range(3)), 0)
    assert costs == pytest.approx(stepped_costs(system, lambda _: 0, starts))


def test_an_exact_advantage_has_its_closed_form_for_the_clipped_input():
    answers = oracle(scalar_map("x + u", noise=0.1))
    assert answers.kind == "exact"
    assert answers.advantage([1], [2], 0) == pytest.approx(2 * (2 + 1 / 2) ** 2)
    assert answers.advantage([1], [50], 1) == pytest.approx(9**2)
