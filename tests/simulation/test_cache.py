import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import koopman_gym
from koopman_gym.files import cache
from koopman_gym.optimum import numerical
from koopman_gym.optimum.search.solver import Solver
from koopman_gym.systems.lookup import load_system

STEP = """
import sys, gymnasium as gym, koopman_gym
from numba.core.event import install_recorder
envs = gym.make_vec("KoopmanGym/TuMap-v0", 1, lam=float(sys.argv[1]))
with install_recorder("numba:run_pass") as compiling:
    envs.reset(options={"x0": [1, 0]})
    print(envs.step([0])[0][0, 0], "compiled" if compiling.buffer else "cached")
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("KOOPMAN_GYM_CACHE", str(tmp_path))
    return tmp_path


def step_in_new_process(lam):
    done = subprocess.run([sys.executable, "-c", STEP, str(lam)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.slow
def test_kernels_survive_races_and_damage_and_follow_the_parameters(folder):
    with ThreadPoolExecutor(2) as pool:
        assert [out[0] for out in pool.map(step_in_new_process, [0.9, 0.9])] == ["0.9", "0.9"]
    entries = list(folder.glob("*/kernels/*"))
    assert len(entries) == 2  # The step and the restart; no drafts are left.
    assert step_in_new_process(0.8) == ["0.8", "cached"]
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:-100] + bytes(100))
    assert step_in_new_process(0.9) == ["0.9", "compiled"]
    assert all(cache._payload(entry) for entry in entries)


@pytest.mark.slow
def test_an_unwritable_cache_is_a_miss(folder, monkeypatch):
    (folder / "file").touch()
    monkeypatch.setenv("KOOPMAN_GYM_CACHE", str(folder / "file" / "cache"))
    assert koopman_gym.optimal_cost("LogisticMap", 0.1) == pytest.approx(0.5151036)
    assert step_in_new_process(0.9) == ["0.9", "compiled"]


@pytest.mark.slow
def test_optima_are_served_only_for_the_same_problem_and_solver(folder, monkeypatch):
    solves, search = [], Solver.search
    monkeypatch.setattr(Solver, "search", lambda *a: solves.append(1) or search(*a))

    def is_solved(x0=0.1, **keywords):
        solves.clear()
        koopman_gym.optimal_cost(load_system("LogisticMap", **keywords), x0)
        return bool(solves)

    assert is_solved()
    assert not is_solved()
    changes = {"x0": 0.2, "r": 3.7, "R": 2, "Q": 2, "steps": 9, "limits": 0.3, "bounds": 5}
    for key, value in (changes | {"start": (0.05, 0.5)}).items():  # The box guides the search.
        assert is_solved(**{key: value})
    for entry in folder.glob("*/optima/*"):
        entry.write_bytes(entry.read_bytes()[:50])
    assert is_solved()
    monkeypatch.setattr(numerical, "_method", lambda: "other source")
    assert is_solved()
