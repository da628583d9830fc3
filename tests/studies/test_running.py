import csv
import errno
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

from koopman_gym import evaluate
from koopman_gym.studies import storage

# Holds a job while a file called `gate` exists, and fails or dies when other files say so.
AGENTS = """
import os, pathlib, time, koopman_gym
HERE = pathlib.Path(__file__).parent

class Gated(koopman_gym.Agent):
    def __init__(self, env, seed=0):
        super().__init__(env)
        print("noise on standard output")
        if seed == 1:
            (HERE / "waiting").write_text(str(os.getppid()))
            while (HERE / "gate").exists():
                time.sleep(0.02)
            if (HERE / "die").exists():
                os._exit(9)
        if seed == 2 and (HERE / "fail").exists():
            raise RuntimeError("out of luck")

    def act(self, x):
        return -0.3 * x[1:]
"""
STUDY = """
envs = ["TuMap"]
agents = ["lqr", "{module}:Gated"]
seeds = [0, 1, 2]
episodes = 4
"""


@pytest.fixture
def study(tmp_path):
    module = f"agents_{abs(hash(tmp_path))}"
    (tmp_path / f"{module}.py").write_text(AGENTS)
    (tmp_path / "study.toml").write_text(STUDY.format(module=module))
    return tmp_path / "study.toml"


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def start(stack, *arguments, **keywords):
    process = stack.enter_context(
        subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **keywords)
    )
    stack.callback(process.kill)
    return process


def assert_complete(out, episodes=4):
    with (out / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    results = [
        evaluate("TuMap", a, episodes, s) for a in ("lqr", lambda x: -0.3 * x[1:]) for s in range(3)
    ]
    assert [float(row["cost"]) for row in rows] == [cost for r in results for cost in r.costs]
    assert [float(row["optimal_cost"]) for row in rows] == [
        c for r in results for c in r.optimal_costs
    ]


@pytest.mark.slow
@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT])
def test_an_interrupted_run_resumes_and_locks_others_out_meanwhile(cli, study, blow):
    out, gate = study.parent / "out", study.parent / "gate"
    gate.touch()
    with ExitStack() as stack:
        first = start(
            stack, "koopman_gym", "run", study, "--out", out, "--workers", 1, stderr=subprocess.PIPE
        )
        wait_for(
            lambda: (study.parent / "waiting").exists() and len(list(out.glob("jobs/*.json"))) == 7
        )
        assert "Another run" in cli("run", study, "--out", out, status=2).err
        first.send_signal(blow)
        assert (
            b"Traceback" not in first.communicate(timeout=60)[1]
        )  # The pipe closes: no orphan lives.
    gate.unlink()
    assert "Incomplete: 2 jobs" in cli("report", out).out
    assert "7 already done, 2 to run" in cli("run", study, "--out", out, "--workers", 1).err
    assert_complete(out)


@pytest.mark.slow
def test_failures_are_recorded_and_retried_and_changes_never_mix(cli, study, monkeypatch):
    out, flags = study.parent / "out", [study.parent / name for name in ("die", "fail")]
    command = ("run", study, "--out", out, "--workers", 1)
    for flag in flags:
        flag.touch()
    failed = cli(*command, status=1).out
    assert "worker died" in failed and "out of luck" in failed
    for flag in flags:
        flag.unlink()

    def full_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_disk)
        assert "No space left" in cli(*command, status=2).err
    assert not list(out.rglob("*.part"))
    assert "7 already done" in cli(*command).err
    assert_complete(out)
    stored = json.loads(next(out.glob("jobs/*.json")).read_text())
    assert stored["version"] == storage.VERSION and "numpy" in stored["libraries"]

    study.write_text(study.read_text().replace("episodes = 4", "episodes = 3"))
    assert "0 already done" in cli(*command).err
    assert_complete(out, episodes=3)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(study, monkeypatch):
    folder, contact = study.parent, study.parent / "scheduler.json"
    local = (
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        contact,
    )
    (folder / "gate").touch()
    with ExitStack() as stack:
        start(stack, "dask", "scheduler", "--port", 0, *local)
        wait_for(lambda: contact.exists() and contact.read_text().strip().endswith("}"))
        workers = {}
        monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        for name in "ab":
            (folder / name).mkdir()
            worker = start(
                stack, "dask", "worker", "--no-nanny", "--nthreads", 1, *local, cwd=folder / name
            )
            workers[str(worker.pid)] = worker
        address = json.loads(contact.read_text())["address"]
        run = start(
            stack, "koopman_gym", "run", study, "--out", folder / "out", "--scheduler", address
        )
        wait_for(lambda: (folder / "waiting").exists() and (folder / "waiting").read_text())
        workers[(folder / "waiting").read_text()].kill()
        (folder / "gate").unlink()
        assert run.wait(timeout=120) == 0
    assert_complete(folder / "out")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"TuMap"', '"TuMap", "Lorentz"', "envs, entry 2: Unknown environment 'Lorentz'"),
        ('"TuMap"', '{id = "TuMap", nu = 1}', "Unknown keyword 'nu'"),
        ('"lqr"', '{name = "ppo", buget = 5}', "Did you mean 'budget'"),
        ('"lqr"', '{name = "nmpc", horizon = -1}', "horizon must be"),
        ('"lqr"', '{name = "sac", lifted = ["x3"]}', "on TuMap: observables"),
        ('"lqr"', '"lqr", "lqr"', "listed twice"),
        ("seeds", "seed", "Did you mean 'seeds'"),
        ("[0, 1, 2]", "[]", "not empty"),
    ],
)
def test_the_whole_file_is_checked_before_any_work(cli, study, old, new, message):
    study.write_text(study.read_text().replace(old, new))
    assert message in cli("run", study, "--out", study.parent / "out", status=2).err
    assert not (study.parent / "out").exists()
