"""The published optima: today's solver's, and one for each start whoever is judged."""

import copy
import csv
import runpy
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from koopman_gym import evaluate, load_system
from koopman_gym.evaluation.harness import choose_starts
from koopman_gym.reference.scored import scored_optimum
from koopman_gym.studies import jobs, reuse, sources, suite
from koopman_gym.studies.storage import StudyFolder

publish = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "runs" / "publish.py")))

STALE = "The solver has changed. Run `python runs/publish.py`."


# Earlier solvers missed CartPole's optimum from these starts.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "seed", "chosen"),
    [("CartPole", 31, [28, 51]), ("CartPole", 32, [66]), ("BilinearManifold", 33, range(10))],
)
def test_the_packaged_optima_are_todays_solvers(env, seed, chosen):
    system, packaged = load_system(env), suite.published_jobs()[env, None, seed]
    starts = choose_starts(system, suite.EPISODES, seed, None)[list(chosen)]
    for index, cost in zip(chosen, scored_optimum(system, starts, seed).costs, strict=True):
        if index in packaged.get("missed_by_solver", ()):
            assert packaged["costs"][index] < cost, STALE
        else:
            assert packaged["costs"][index] == pytest.approx(cost, rel=1e-4), STALE


@pytest.mark.parametrize("env", ["DoubleWell", "Cascade"])
def test_the_packaged_references_have_todays_starts_and_kicks(env):
    packaged = suite.published_jobs()[env, None, 33]["costs"]
    assert evaluate(env, "zero", 2, seed=33).optimal_costs == pytest.approx(packaged[:2], rel=1e-5)


def test_no_baseline_knows_a_better_optimum_than_your_agent_is_given():
    published = suite.published_jobs()
    for (env, agent, seed), run in published.items():
        if agent is not None and "costs" in run and not load_system(env).is_noisy:
            assert not run["better_optima"]
            assert np.divide(run["costs"], published[env, None, seed]["costs"]).min() > 1 - 1e-5


def test_both_reports_have_the_same_optimum_for_a_start():
    published = suite.published_jobs() | suite.unpacked(publish.OTHER_IDS.read_bytes())
    with (publish.PUBLISHED / "model-based" / "results.csv").open() as file:
        for row in csv.DictReader(file):
            costs = published[row["env"], None, int(row["seed"])]["costs"]
            assert float(row["optimal_cost"]) == costs[int(row["episode"])]


def first_episodes(env, agents, count):
    found = {
        (env, agent, 31): copy.deepcopy(suite.published_jobs()[env, agent, 31]) for agent in agents
    }
    for run in found.values():
        run["job"]["episodes"], run["costs"] = count, run["costs"][:count]
    return found


def test_a_refresh_takes_the_solvers_cost_unless_a_lower_one_was_achieved():
    found = first_episodes("UnstableManifold", (None, "lqr", "kooc"), 6)
    optimum, lqr, kooc = found.values()
    true = np.array(kooc["costs"])  # KOOC is optimal here.
    optimum["costs"] = (true * [1.5, 0.9, 1, 1, 1, 1 - 1e-6]).tolist()
    lqr["better_optima"] = [[2, 0.8 * true[2]]]
    lqr["costs"][3:5], lqr["diverged"] = 0.7 * true[3:5], [4]
    publish.refresh_optimum(found, "UnstableManifold", 31)
    new = found["UnstableManifold", None, 31]
    assert new["costs"] == pytest.approx(true * [1, 0.9, 0.8, 0.7, 1, 1], rel=5e-7)
    assert "From 3 starts (1, 2, 3)" in new["notes"][0] and lqr["better_optima"] == []
    publish.refresh_optimum(found, "UnstableManifold", 31)
    again = found["UnstableManifold", None, 31]
    assert (again["costs"], again["notes"]) == (new["costs"], new["notes"])


def test_a_refresh_keeps_no_lucky_episode_and_no_other_plant():
    found = first_episodes("DoubleWell", (None, "lqr"), 2)
    true = found["DoubleWell", None, 31]["costs"]
    found["DoubleWell", "lqr", 31]["costs"] = [1.0, 1.0]
    publish.refresh_optimum(found, "DoubleWell", 31)
    assert found["DoubleWell", None, 31]["costs"] == pytest.approx(true)
    found["DoubleWell", "lqr", 31]["job"]["system"]["parameters"]["delta"] = 0.4
    with pytest.raises(SystemExit, match="no longer the plant"):
        publish.refresh_optimum(found, "DoubleWell", 31)


@pytest.mark.slow
def test_a_report_drawn_from_the_package_is_the_published_one(tmp_path):
    first = {at: run for at, run in suite.published_jobs().items() if at[0] == "UnstableManifold"}
    publish.draw_report("The suite", first, tmp_path, ["results.md"])
    section = (tmp_path / "results.md").read_text().partition("## UnstableManifold")[2]
    assert "| lqr | 299 % |" in section
    assert section in (publish.PUBLISHED / "suite" / "results.md").read_text()


def test_the_readme_gets_the_published_cells():
    rule = "| --- | ---: | ---: |"
    results = f"| environment | optimum | a | b |\n{rule} ---: |\n| E | exact | 1 % | 2 % |\n"
    page = f"Text\n\n| environment | optimum | b |\n{rule}\n| E | exact | 9 % |\n\nMore\n"
    assert publish.with_published_gaps(page, results) == page.replace("9 %", "2 %")


def test_new_optima_do_not_make_your_agent_run_again_but_a_change_to_it_does(tmp_path):
    agent, weights = {"name": "published_agent:law", "options": {}}, tmp_path / "weights"
    earlier, job = (jobs.Job({}, agent, 31, 1, [optimum]) for optimum in (80.19, 55.01))
    weights.write_text("1")
    read = sources.Source(*[str(weights)] * 3, sources.content_digest(weights), None, False)
    result = {"costs": [90.0], "libraries": {"koopman-gym": "0.1.0"}, "sources": [asdict(read)]}
    folder = StudyFolder(tmp_path)
    folder.store(earlier, result)
    plan = reuse.find_backlog({job.key: job}, folder, redo=False)
    assert (plan.pending, plan.reused_keys) == ([], {job.key: earlier.key})
    assert reuse.find_backlog({job.key: job}, folder, redo=True).pending == [job]
    weights.write_text("22")
    assert reuse.find_backlog({job.key: job}, folder, redo=False).pending == [job]
