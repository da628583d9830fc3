"""A result is reused only while everything that it rests on is the same."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from koopman_gym import evaluate, provenance
from koopman_gym.studies import pools, running
from koopman_gym.studies.definition import read_study
from koopman_gym.studies.results import load_results
from koopman_gym.studies.storage import StudyFolder

STORED = Path(__file__).parents[1] / "stored"
LAW = """
import importlib, pathlib, numpy as np
from parts.inner import first

HERE = pathlib.Path(__file__).parent
THIRD = np.loadtxt(HERE / "third.txt")
(HERE / "scratch.txt").write_text(str(np.random.rand()))
(HERE / "scratch.txt").read_text()

def law(x):
    second = importlib.import_module("sec" + "ond")
    return -(first.GAIN + second.GAIN + THIRD) * x[1:]
"""
SEEKER = """
import contextlib, os, pathlib, koopman_gym

class Seeker(koopman_gym.Agent):
    def __init__(self, env, file):
        super().__init__(env)
        self.gain = float(max(pathlib.Path("checkpoints").iterdir()).read_text())
        with contextlib.suppress(FileNotFoundError):
            self.gain += float(pathlib.Path("extra").read_text())
        pathlib.Path("logs", str(len(os.listdir("logs")))).write_text("a log")

    def act(self, x):
        return -self.gain * x[1:]
"""


pytestmark = pytest.mark.usefixtures("own_modules")


def write_study(folder, agents, env="TuMap"):
    folder.mkdir(exist_ok=True)
    study = folder / "study.toml"
    study.write_text(f"envs = [{env!r}]\nagents = {agents}\nepisodes = 2\n")
    return study


def write_agent(folder):
    (folder / "parts/inner").mkdir(parents=True)
    (folder / "mine.py").write_text(LAW)
    (folder / "parts/inner/first.py").write_text("GAIN = 0.125")
    (folder / "second.py").write_text("GAIN = 0.125")
    (folder / "third.txt").write_text("0.125")


def run(cli, study, *flags, status=0):
    return cli("run", study, "--out", study.parent / "out", *flags, status=status)


def costs(study, agent):
    with (study.parent / "out/results.csv").open(encoding="utf-8") as file:
        return [float(row["cost"]) for row in csv.DictReader(file) if row["agent"] == agent]


def true_costs(gain):
    return pytest.approx(evaluate("TuMap", lambda x: -gain * x[1:], 2).costs)


@pytest.mark.slow
def test_every_file_that_an_agent_imports_or_reads_counts(cli, tmp_path):
    study = write_study(tmp_path / "a", ["mine:law", "other:law"])
    write_agent(study.parent)
    (study.parent / "other.py").write_text("law = lambda x: 0 * x[1:]")
    run(cli, study, "--workers", 1)
    assert costs(study, "mine:law") == true_costs(0.375)

    study = study.parent.rename(tmp_path / "moved") / study.name
    (study.parent / "unused.py").write_text("GAIN = 1")
    assert "3 already done" in run(cli, study).err
    (study.parent / "parts/inner/first.py").write_text("GAIN = 0.25")
    (study.parent / "second.py").write_text("GAIN = 0.25")
    (study.parent / "third.txt").write_text("0.25")
    said = run(cli, study).err
    assert "Changed since the last run: parts/inner/first.py, second.py, third.txt." in said
    assert "2 already done, 1 to run" in said
    assert costs(study, "mine:law") == true_costs(0.75)


@pytest.mark.slow
def test_an_outdated_result_is_not_reported_after_a_stopped_run(cli, tmp_path, monkeypatch):
    study = write_study(tmp_path, ["mine:law"])
    write_agent(tmp_path)
    run(cli, study, "--workers", 1)
    (tmp_path / "third.txt").write_text("0.25")

    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(running, "run_locally", stop)
    run(cli, study, status=130)
    assert not (tmp_path / "out/report.html").exists()
    assert "not run" in cli("report", tmp_path / "out").out
    (tmp_path / "third.txt").write_text("0.125")
    assert "2 already done" in run(cli, study).err


@pytest.mark.slow
def test_files_that_an_agent_looks_for_count_but_not_its_output(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = write_study(
        tmp_path / "study", '[{name = "other:Seeker", label = "a", file = "given"}]'
    )
    (study.parent / "other.py").write_text(SEEKER)
    for folder in ("checkpoints", "logs"):
        Path(folder).mkdir()
    for file in ("checkpoints/1", "given"):
        Path(file).write_text("0.25")
    run(cli, study, "--workers", 1)
    assert costs(study, "a") == true_costs(0.25)
    Path("logs/later").touch()
    assert "2 already done" in run(cli, study).err
    for file in ("checkpoints/2", "given", "extra"):
        Path(file).write_text("0.375")
    assert "run: ../checkpoints, ../extra, ../given." in run(cli, study).err
    assert costs(study, "a") == true_costs(0.75)


@pytest.mark.slow
def test_an_edit_during_a_run_is_noted_beside_the_result(cli, tmp_path, monkeypatch):
    study = write_study(tmp_path, ["mine:law"])
    write_agent(tmp_path)

    def with_an_edit(*arguments):
        results = list(pools.run_locally(*arguments))
        (tmp_path / "second.py").write_text("GAIN = 0.25")
        yield from results

    monkeypatch.setattr(running, "run_locally", with_an_edit)
    run(cli, study, "--workers", 1)
    assert "before a change to second.py" in (tmp_path / "out/results.md").read_text("utf-8")


@pytest.mark.slow
def test_new_weights_in_the_working_folder_and_an_edited_system_file(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(STORED / "agent", "agent")
    study = write_study(tmp_path / "elsewhere", ["agent"], "system.toml")
    system = Path(shutil.copy(STORED / "system.toml", study.parent))
    run(cli, study, "--workers", 1)
    before = costs(study, "agent")
    arrays = dict(np.load("agent/weights.npz"))
    np.savez("agent/weights.npz", **arrays | {"weights0": arrays["weights0"] / 2})
    assert "1 already done" in run(cli, study).err
    assert costs(study, "agent") != pytest.approx(before, rel=1e-12)
    assert costs(study, "agent") == pytest.approx(evaluate(system, "agent", 2).costs, rel=1e-12)

    keys = {job.key for job in read_study(study).jobs.values()}
    system.write_text(system.read_text().replace("0.9", "0.8"))
    assert keys.isdisjoint(job.key for job in read_study(study).jobs.values())


@pytest.mark.slow
def test_a_cluster_worker_must_have_our_files_and_our_release(cli, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    study = write_study(tmp_path / "here", ["mine:law"])
    there = tmp_path / "there"
    write_agent(study.parent)
    write_agent(there)
    (there / "second.py").write_text("GAIN = 0.5")
    monkeypatch.setenv("PYTHONPATH", str(there), prepend=os.pathsep)
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
    ) as cluster:
        flags = ("--scheduler", cluster.scheduler_address)
        assert "another copy of second.py" in run(cli, study, *flags, status=1).out
        shutil.copy(study.parent / "second.py", there)
        run(cli, study, *flags)
        assert costs(study, "mine:law") == true_costs(0.375)
        shutil.rmtree(study.parent / "out")
        monkeypatch.setattr(pools, "release", lambda: "9.9+abc")
        assert "not 9.9+abc" in run(cli, study, *flags, status=1).out


@pytest.mark.slow
def test_another_releases_jobs_are_kept_named_and_redone_on_request(cli, tmp_path):
    out = shutil.copytree(STORED / "study", tmp_path / "out")
    notice = "3 jobs came from another release, koopman-gym 0.1.0,"
    assert notice in cli("report", out).out
    for name in ("results.md", "report.html"):
        assert notice in (out / name).read_text(encoding="utf-8")
    command = ("run", STORED / "study.toml", "--out", out, "--workers", 1)
    assert "3 already done" in cli(*command).err
    redone = cli(*command, "--redo")
    assert "3 to run" in redone.err and "another release" not in redone.out
    assert "3 already done" in cli(*command, "--redo").err


@pytest.mark.slow
def test_a_version_2_folder_reports_and_resumes(cli, tmp_path):
    copy = shutil.copytree(STORED / "study-2", tmp_path / "copy")
    assert "4 already done" in run(cli, copy / "study.toml").err
    now, then = (folder / "out/results.csv" for folder in (copy, STORED / "study-2"))
    assert now.read_text() == then.read_text()
    (copy / "gains.py").write_text("GAIN = 0.5")
    assert "2 already done" in run(cli, copy / "study.toml", "--workers", 1).err


def test_a_job_trained_with_another_releases_defaults_is_kept(tmp_path, monkeypatch):
    study = read_study(write_study(tmp_path, ["td3"]))
    study.jobs["TuMap", "td3", 0].agent["settings"]["gamma"] = 0.123
    folder = StudyFolder(tmp_path / "out")
    folder.begin(study, {}, ())
    for job in study.jobs.values():
        folder.store(job, {"costs": [1, 1], "libraries": {"koopman-gym": "0.1.0"}})
    monkeypatch.setattr(running, "run_locally", lambda *_: (result for result in ()))

    def summary(redo=False):
        said = []
        running.run_jobs(read_study(tmp_path / "study.toml"), folder, 1, None, said.append, redo)
        return said[-1]

    assert "2 already done" in summary()
    assert load_results(folder).failures == 0
    assert "0 already done" in summary(redo=True)
    write_study(tmp_path, '[{name = "td3", label = "td3", budget = 640}]')
    assert "1 already done" in summary()


def test_the_release_follows_the_code_but_not_its_line_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(provenance, "our_folders", lambda: [tmp_path])
    names = []
    for code in (b"a = 1\n", b"a = 1\r\n", b"a = 2\n"):
        (tmp_path / "module.py").write_bytes(code)
        names.append(provenance.release.__wrapped__())
    assert names[0] == names[1] != names[2]


@pytest.mark.slow
@pytest.mark.parametrize("agents", [["lqr"], ["other:law"]])
def test_a_stray_module_beside_the_study_is_not_run(tmp_path, agents):
    write_study(tmp_path, agents)
    (tmp_path / "other.py").write_text("import control\nlaw = lambda x: 0 * x[1:]")
    (tmp_path / "slycot.py").write_text("open('ran', 'w')\nraise ImportError")
    command = [sys.executable, "-m", "koopman_gym", "run", "study.toml", "--out", "out"]
    subprocess.run([*command, "--workers", "1"], cwd=tmp_path, check=True)
    assert not (tmp_path / "ran").exists()


def test_a_saved_model_finds_the_module_of_its_class(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("gains.py").write_text("def law(x): return -0.25 * x[1:]")
    Path("model").write_bytes(b"cgains\nlaw\n.")  # A pickle of gains.law
    Path("other.py").write_text("import numpy\nlaw = numpy.load('model', allow_pickle=True)")
    assert evaluate("TuMap", "other:law", 2).costs == true_costs(0.25)
