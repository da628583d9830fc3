import csv
import itertools
import json
import re
from pathlib import Path

import numpy as np
import pytest

from koopman_gym import evaluate, load_system
from koopman_gym.agent.registry import find_agent
from koopman_gym.studies import jobs, suite
from koopman_gym.studies.definition import read_study, study_from
from koopman_gym.systems.catalogue import HIDDEN, SUITE
from koopman_gym.systems.lookup import system_from

TRAINERS = """
import gymnasium as gym
import numpy as np

def plain(env_id, seed):
    assert (env_id, seed) == ("KoopmanGymRL/Duffing-v0", 31)
    return lambda observation: -0.3 * observation[:1] - 0.2 * observation[1:]

def wrapped(env_id, seed):
    env = gym.make(env_id)
    env = gym.wrappers.TransformObservation(env, np.flip, env.observation_space)
    return env, lambda observation: plain(env_id, seed)(np.flip(observation))

def elsewhere(env_id, seed):
    return gym.make(env_id, delta=0.1), plain(env_id, seed)
"""


def costs_in(folder, agent):
    with (folder / "results.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["agent"] == agent]
    return np.array([[row["cost"], row["optimal_cost"]] for row in rows], dtype=float).T


def test_the_baselines_are_complete_and_of_todays_plants():
    published = suite.published_jobs()
    for env in (*SUITE, *HIDDEN):
        seeds = [31, 32, 33, 34, 35] if env in SUITE else [31, 32, 33]
        assert suite.published_seeds([env]) == seeds
        for seed in seeds:
            assert len(published[env, None, seed]["costs"]) == suite.EPISODES
        for agent, seed in itertools.product(["sac", "td3", "ppo"], seeds):
            run = published[env, agent, seed]
            assert len(run["costs"]) == suite.EPISODES
            assert run["job"]["agent"]["settings"] == find_agent(agent).check_options({})
            assert 500_000 <= run["details"]["samples"] < 505_000
        others = ["kooc", "kooc-data", "koopman-hjb", "koopman-mpc"] * (env in SUITE)
        for agent in ("lqr", "nmpc", *others):
            assert (env, agent, suite.FIRST_SEED) in published
        stored = system_from(published[env, None, suite.FIRST_SEED]["job"]["system"])
        assert stored.fingerprint == load_system(env).fingerprint


@pytest.mark.slow
def test_only_your_agent_runs_and_it_meets_the_published_starts(cli, tmp_path):
    arguments = ("suite", "lqr", "--envs", "duffing", "--seeds", 1, "--out", tmp_path)
    first = cli(*arguments, "--workers", 1)
    assert "1 job: 0 already done" in first.err and "another release" not in first.out
    assert re.search(r"lqr \(yours\) +lqr .* td3 +ppo", first.out)
    fresh = evaluate("Duffing", "lqr", seed=31)
    for agent in ("lqr", "lqr (yours)"):
        assert costs_in(tmp_path, agent) == pytest.approx(
            np.array([fresh.costs, fresh.optimal_costs]), rel=1e-5
        )
    assert "1 already done" in cli(*arguments).err
    assert "published ones" in cli("report", tmp_path).out


def test_a_published_optimum_is_not_solved_again(monkeypatch, tmp_path):
    keys = {"name": "", "envs": ["Burgers"], "agents": ["zero"], "seeds": [31]}
    (job,) = suite.beside_baselines(study_from(keys, tmp_path)).jobs.values()
    monkeypatch.setattr(jobs, "scored_optimum", None)
    assert len(jobs.execute(job)["costs"]) == 100


@pytest.mark.slow
def test_a_lucky_episode_does_not_lower_a_published_optimum(tmp_path):
    keys = {"name": "", "envs": ["DoubleWell"], "agents": ["lqr"], "seeds": [31]}
    (job,) = suite.beside_baselines(study_from(keys, tmp_path)).jobs.values()
    result = jobs.execute(job)
    assert (np.array(result["costs"]) < 0.99 * np.array(job.optimal_costs)).any()
    assert not result["better_optima"]


@pytest.mark.slow
def test_a_function_that_trains(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("suite_trainers.py").write_text(TRAINERS)
    names = [f"suite_trainers:{name}" for name in ("plain", "wrapped", "elsewhere")]
    shown = cli(
        "suite", *names, "--train", "--envs", "Duffing", "--seeds", 1, "--workers", 1, status=1
    )
    assert "another plant" in shown.out

    def policy(observation):
        return -0.3 * observation[:1] - 0.2 * observation[1:]

    true = evaluate("KoopmanGymRL/Duffing-v0", policy, seed=31, optimum=False).costs
    for name in names[:2]:
        assert costs_in(tmp_path / "suite-results", name)[0] == pytest.approx(true, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--envs", "TuMapp"], "TuMap"),
        (["--seeds", 0], "--seeds"),
        (["lqr", "--budget", 100], "--train"),
        (["lqr", "--option", "envs=1"], "Rename"),
        (["td3", "--train"], "module:function"),
        (["lqrr"], "lqr"),
    ],
)
def test_mistakes(cli, tmp_path, arguments, message):
    assert message in cli("suite", *arguments, "--out", tmp_path, status=2).err


@pytest.mark.parametrize(("envs", "more"), [("Suite", ()), (["suite", "TuMap"], ("TuMap",))])
def test_a_study_may_name_it(tmp_path, envs, more):
    (tmp_path / "study.toml").write_text(f'envs = {json.dumps(envs)}\nagents = ["lqr"]')
    places = read_study(tmp_path / "study.toml").jobs
    assert tuple(dict.fromkeys(env for env, _, _ in places)) == SUITE + more
