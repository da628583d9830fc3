"""That a study's jobs and sums score the episodes that they should, against the right optimum."""

import numpy as np
import pytest
from by_hand import scalar_map, square, squares_optimum, stepped_costs

from koopman_gym.evaluation.harness import choose_starts
from koopman_gym.studies import scores, suite, tables
from koopman_gym.studies.definition import study_from
from koopman_gym.studies.jobs import Job, execute
from koopman_gym.studies.results import EnvResults
from koopman_gym.systems.system_file import file_content

ZERO = {"name": "zero", "options": {}}


def results(optima, system=None, **agents):
    """Costs by seed."""
    env = EnvResults("e", system or {})
    env.optimum = {seed: {"costs": costs} for seed, costs in enumerate(optima)}
    for name, by_seed in agents.items():
        env.agents[name] = {
            seed: {"costs": costs, "details": {}, "common_start_cost": 1.0}
            for seed, costs in enumerate(by_seed)
        }
    return env


def test_an_agents_job_and_the_optimums_meet_the_seeds_starts_and_kicks():
    system = scalar_map("0.5*x", limits=None, noise=0.3)
    true = stepped_costs(system, lambda _: (), choose_starts(system, 3, 7, None), 7)
    for agent in (None, ZERO):
        job = Job(file_content(system.plain_definition()), agent, 7, 3)
        assert execute(job)["costs"] == pytest.approx(true)


@pytest.mark.slow
def test_an_optimum_that_one_agent_mends_is_mended_for_all():
    system, poor = square(), [99.0, 99.0]
    best = squares_optimum(choose_starts(system, 2, 0, None)[:, 0])
    env = results([poor], other=[3 * best])
    env.agents["zero"] = {
        0: execute(Job(file_content(system.plain_definition()), ZERO, 0, 2, poor))
    }
    assert scores.score_agents(env, 0)["other"].gap == pytest.approx(2, rel=1e-5)


def test_each_seed_of_the_suite_is_given_its_own_optima(tmp_path):
    keys = {"name": "", "envs": ["Duffing"], "agents": ["zero"], "seeds": [31, 32, 33]}
    for (_, _, seed), job in suite.beside_baselines(study_from(keys, tmp_path)).jobs.items():
        assert job.optimal_costs == suite.published_jobs()["Duffing", None, seed]["costs"]


def test_a_start_with_no_optimum_is_left_out_and_one_that_is_beaten_is_named():
    env = results([[2.0, None, 2.0]], agent=[[5.0, 1e9, 1.0]])
    assert scores.score_agents(env, 0)["agent"].gap == pytest.approx(0.5)
    unsolved, beaten = tables.notes(env)
    assert unsolved.startswith("1 start with no optimum")
    assert beaten == "agent beats the numerical optimum in 1 episode."


def test_under_noise_a_lucky_episode_beats_nothing():
    noisy = file_content(square(noise=0.1).plain_definition())
    assert tables.notes(results([[2.0, 2.0]], noisy, agent=[[5.0, 1.0]])) == []


def test_the_optimum_is_exact_only_if_it_is_for_every_seed():
    env = EnvResults("e", {}, {0: {"kind": "exact"}, 1: {"kind": "numerical"}})
    assert env.kind == "numerical"


def test_agents_share_their_resamples_so_that_a_fixed_difference_has_no_spread():
    best, costs = np.random.default_rng(0).uniform([[1], [2]], [[2], [9]], (2, 30))
    board = scores.score_agents(results([best], a=[costs], dearer=[costs + 0.1 * best]), 0)
    assert scores.difference_interval(board["a"], board["dearer"]) == pytest.approx((0.1, 0.1))


def test_seeds_whose_controllers_differ_slightly_get_students_interval():
    rng = np.random.default_rng(0)
    env = results(np.ones((2, 30)), agent=rng.uniform(2, 9, (2, 30)))
    env.agents["agent"][1]["common_start_cost"] = 1.0001
    score = scores.score_agents(env, 0)["agent"]
    spread = np.ptp(np.log(score.seed_gaps)) ** 2 / 2
    reach = 12.7062 * np.sqrt(spread / 2 + spread**2 / 2)  # Cox's, with one degree of freedom
    assert score.interval[1] == pytest.approx(score.gap * np.exp(reach), rel=1e-5)
