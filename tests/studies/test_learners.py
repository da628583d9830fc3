"""Users' training functions in studies: options, counted steps, checkpoints and the report."""

import csv
import re
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from koopman_gym import InputError, evaluate
from koopman_gym.studies import jobs, scores, suite, tables, trainers
from koopman_gym.studies.definition import read_study, study_from
from koopman_gym.studies.results import EnvResults

STORED = Path(__file__).parents[1] / "stored"
LEARNERS = """
import gymnasium as gym
import numpy as np
import koopman_gym


def take(env, steps):
    for _ in range(steps):
        if any(env.step([0.0])[2:4]):
            env.reset()


def started(env):
    env.reset(seed=0)
    return env


def generator(env_id, seed, budget, gain=0.1):
    env, gains = started(gym.make(env_id)), [0.0]
    for share in (0.5, 1.0):
        take(env, budget // 2)
        gains[0] = share * gain
        yield lambda observation: -gains[0] * observation[-1:]
    gains[0] = 9.0
    take(env, 1000)


def returns(env_id, seed):
    take(started(gym.make(env_id)), 120)
    return lambda observation: [0.0]


def both(env_id, seed, **options):
    yield returns(env_id, seed)
    return returns(env_id, seed)


def idle(env_id, seed):
    policy = lambda observation: [0.0]
    koopman_gym.validate(env_id, policy, 2)
    return policy


class Model:
    num_timesteps = 500

    def __call__(self, observation):
        return [0.0]


def partly_elsewhere(env_id, seed):
    returns(env_id, seed)
    return Model()


def wrapped(env_id, seed):
    env, twin = (started(gym.wrappers.NormalizeObservation(gym.make(env_id))) for _ in "ab")
    for _ in range(2):
        assert np.array_equal(env.step([0.1])[0], twin.step([0.1])[0])
        yield env, lambda observation: -0.01 * observation[-1:]


def in_subprocesses(env_id, seed):
    from functools import partial

    envs = started(gym.vector.AsyncVectorEnv([partial(gym.make, env_id)], context="spawn"))
    envs.step([[0.0]])
    envs.close()
    return lambda observation: [0.0]


def forgets(env_id, seed):
    pass


def endless(env_id, seed):
    while True:
        yield lambda observation: [0.0]


def fails(env_id, seed):
    yield lambda observation: [0.0]
    raise ValueError("out of ideas")


class Own(koopman_gym.Agent):
    def __init__(self, env, train=False):
        super().__init__(env)
"""


@pytest.fixture(autouse=True)
def module(tmp_path, monkeypatch, own_modules):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "learners.py").write_text(LEARNERS)


def job_of(name, env="TuMap", **options):
    entry = {"name": f"learners:{name}", "train": True, **options}
    study = study_from({"name": "", "envs": [env], "agents": [entry], "episodes": 4}, Path.cwd())
    return list(study.jobs.values())[-1]


def run(name, env="TuMap", **options):
    job = job_of(name, env, **options)
    return jobs.execute(job) | {"job": job.content}


def test_each_checkpoint_is_scored_as_it_was_at_its_count():
    result = run("generator", budget=60, gain=0.2)
    true = [evaluate("KoopmanGymRL/TuMap-v0", lambda x, k=k: -k * x[-1:], 4) for k in (0.1, 0.2)]
    assert [point["samples"] for point in result["checkpoints"]] == [30, 60]
    assert [point["gap"] for point in result["checkpoints"]] == pytest.approx([t.gap for t in true])
    assert result["costs"] == pytest.approx(true[1].costs) and result["details"]["samples"] == 60


def test_what_is_returned_is_the_last_checkpoint():
    assert [point["samples"] for point in run("returns")["checkpoints"]] == [120]
    assert [point["samples"] for point in run("both", any=1)["checkpoints"]] == [120, 240]


@pytest.mark.parametrize(
    ("name", "budget", "shown"),
    [
        ("returns", 110, ["a", "120"]),
        ("returns", 109, ["a (over budget)", "120"]),
        ("idle", 109, ["a", "unknown"]),
        ("partly_elsewhere", 1000, ["a", "unknown"]),
    ],
)
def test_steps_in_the_tables(name, budget, shown):
    result = run(name, budget=budget)
    optimum = jobs.execute(jobs.Job(result["job"]["system"], None, 0, 4))
    env = EnvResults("e", {}, {0: optimum}, {"a": {0: result}})
    board = scores.score_agents(env, 0)
    for table in (tables.leaderboard(env, board), tables.overall_table([env], [board])):
        assert [table.rows[0][0], table.rows[0][table.header.index("steps")]] == shown
    notes = " ".join(tables.notes(env))
    assert ("could not be counted" in notes) == ("unknown" in shown)
    assert ("in evaluate or validate" in notes) == (name == "idle")
    assert ("over budget" in tables.gap_table([env], [board]).rows[0][-1]) == ("over" in shown[0])


def test_scoring_a_checkpoint_leaves_its_environment_in_mid_episode():
    assert [point["samples"] for point in run("wrapped")["checkpoints"]] == [2, 4]


@pytest.mark.parametrize(
    "name", ["generator", pytest.param("in_subprocesses", marks=pytest.mark.slow)]
)
def test_any_plant_has_a_training_id(name, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    result = run(name, {"id": "TuMap", "lam": 0.5}, budget=2)
    policy = (lambda x: -0.1 * x[-1:]) if name == "generator" else (lambda _: [0.0])
    true = evaluate(gym.make("KoopmanGymRL/TuMap-v0", lam=0.5), policy, 4)
    assert result["costs"] == pytest.approx(true.costs)
    assert result["details"]["samples"] == (2 if name == "generator" else 1)


def test_a_function_that_needs_a_budget_gets_the_baselines():
    assert job_of("generator").agent["options"] == {"budget": 500_000}
    assert job_of("returns").agent["options"] == {}


def test_a_learner_with_a_discount_has_its_floor():
    result = run("both", "UnstableManifold", gamma=0.98)
    assert result["gamma"] == 0.98 and 0.007 < result["floor"] < 0.011


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("generator", {"gian": 1}, "Did you mean 'gain'"),
        ("generator", {"budget": "lots"}, "whole number"),
        ("generator", {"train": "yes"}, "true or false"),
        ("take", {"steps": 1}, "option"),
        ("started", {}, r"must take \(env_id, seed\)"),
        ("np", {}, "no function"),
    ],
)
def test_mistakes_are_found_before_any_training(name, options, message):
    with pytest.raises(InputError, match=message):
        job_of(name, **options)


@pytest.mark.parametrize(
    ("name", "message"),
    [("forgets", "gave no model"), ("endless", "Yield less often"), ("fails", "out of ideas")],
)
def test_a_training_that_fails(name, message, monkeypatch):
    monkeypatch.setattr(trainers, "MAX_CHECKPOINTS", 3)
    assert message in run(name)["error"]


def test_an_agents_own_option_called_train_stays_its_own():
    agent = job_of("Own").agent
    assert agent["options"] == {"train": True} and "trains_on" not in agent


def test_a_built_in_learners_count_is_the_harnesss():
    agent = {"name": "kooc-data", "options": {"budget": 300}}
    result = jobs.execute(jobs.Job(job_of("returns").system, agent, 0, 2))
    assert result["details"]["samples"] == result["checkpoints"][0]["samples"] == 300


def test_the_suite_takes_any_seeds_and_plants():
    count = len(suite.published_seeds(["Lorenz"])) + 1
    study = suite.suite_study(["zero"], ["TuMap", "lorenz"], count, Path.cwd())
    solved = {(env, seed) for env, agent, seed in study.jobs if agent is None}
    assert solved == {("Lorenz", 30 + count), *(("TuMap", 31 + i) for i in range(count))}
    assert {env for env, _, _ in study.published} == {"Lorenz"}
    renamed = {"id": "Duffing", "delta": 0.4, "label": "Duffing"}
    keys = {"name": "", "envs": [renamed], "agents": ["zero"], "seeds": [31]}
    assert not suite.beside_baselines(study_from(keys, Path.cwd())).published


@pytest.mark.slow
def test_a_curve_appears_beside_the_baselines(cli):
    options = ("--budget", 2000, "--option", "gain=0.3", "--seeds", 1, "--workers", 1)
    cli("suite", "learners:generator", "--train", "--envs", "Duffing", *options)
    with Path("suite-results/curves.csv").open() as file:
        steps = {}
        for row in csv.DictReader(file):
            steps.setdefault(row["agent"], []).append(int(row["steps"]))
    label = "learners:generator (budget=2000, gain=0.3)"
    assert steps[label] == [1000, 2000] and steps["td3"][-1] == 500_000
    report = Path("suite-results/results.md").read_text()
    known, learned = re.split(r"(?m)^## Learned", report.partition("## Known")[2])
    assert label not in known and "| lqr" not in learned.partition("## Duffing")[0]
    assert re.search(r"\| td3( \| >?[\d.]+ %){4} \|", learned)
    assert re.search(r"0.3\) \| (\S+ %)( \| \1 \(at 2,000\)){3} \|", learned)


@pytest.mark.slow
def test_a_version_3_folder_reports_and_resumes(cli, tmp_path):
    copy = shutil.copytree(STORED / "study-3", tmp_path / "copy")
    assert "0 to run" in cli("run", copy / "study.toml", "--out", copy / "out").err
    for name in ("results.csv", "curves.csv"):
        assert (copy / "out" / name).read_text() == (STORED / "study-3/out" / name).read_text()
    assert len(read_study(copy / "study.toml").jobs) == 2


def test_the_gap_by_steps_is_the_latest_checkpoints():
    def seed(*points):
        checkpoints = [{"samples": steps, "gap": gap} for steps, gap in points]
        costs, details = [1 + points[-1][1]] * 2, {"samples": points[-1][0]}
        return {
            "costs": costs,
            "details": details,
            "checkpoints": checkpoints,
            "common_start_cost": 1,
        }

    late = seed(
        (2300, 9.0), (9500, 5.0), (10_240, 4.0), (10_900, 3.0), (50_000, 2.0), (600_000, 1.0)
    )
    env = EnvResults("e", {}, {0: {"costs": np.ones(2)}}, {"late": {0: late}})
    (row,) = tables.milestone_table(env, scores.score_agents(env, 0)).rows
    assert row == ["late", "", "400 %", "200 % (at 50,000)", "200 % (at 50,000)"]
