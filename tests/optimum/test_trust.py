"""Agents that beat the optimum, threads and Ctrl-C."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from reference import ipopt_cost
from units import plant

from koopman_gym import evaluate, gap_map, load_system, optimal_cost
from koopman_gym.optimum import solve
from koopman_gym.optimum.search.solution import NumericalSolution
from koopman_gym.optimum.search.solver import Solver


@pytest.fixture
def poor_search(monkeypatch):
    def poor(system, starts):
        yield from enumerate([NumericalSolution(1e3)] * len(starts))

    true_cost = optimal_cost("Duffing", (2, 0))
    monkeypatch.setattr(solve, "numerical_optima", poor)
    return true_cost


@pytest.mark.slow
def test_a_beaten_optimum_is_solved_again_for_every_agent(cli, poor_search):
    result = cli("compare", "Duffing", "--x0=2,0", "--agents", "zero,lqr", "--json").json
    assert result["optimum"]["mean_cost"] == pytest.approx(poor_search, rel=1e-5)
    for agent in result["agents"].values():
        assert agent["gap"] == pytest.approx(agent["mean_cost"] / poor_search - 1, rel=1e-4)
    assert any("lqr beat the optimum" in note for note in result["notes"])


@pytest.mark.slow
def test_a_better_optimum_is_not_remembered(poor_search):
    with pytest.warns(RuntimeWarning, match="beat the optimum"):
        assert evaluate("Duffing", "lqr", x0=(2, 0)).gap > 0
    assert optimal_cost("Duffing", (2, 0)) == 1e3


@pytest.mark.slow
def test_the_gap_map_uses_the_better_optimum(poor_search):
    with pytest.warns(RuntimeWarning, match="beat the optimum"):
        shown = gap_map("Duffing", ["lqr"], resolution=2).axes[0].collections[0].get_array()
    assert shown.min() > 1e-3


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    optimal_cost("VanDerPol", (0.1, 0.1))  # The kernel is then in memory.
    monkeypatch.setenv("KOOPMAN_GYM_CACHE", str(tmp_path))
    return tmp_path


@pytest.mark.slow
def test_threads_get_what_one_thread_gets(empty_cache, monkeypatch):
    starts = np.random.default_rng(3).uniform(-1, 1, (8, 2))
    system = load_system("VanDerPol", R=1.1)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda x: optimal_cost(system, x), starts))
        by_ipopt = list(pool.map(lambda x: ipopt_cost(system.with_steps(20), x), starts))
    monkeypatch.setenv("KOOPMAN_GYM_CACHE", str(empty_cache / "other"))
    alone = evaluate(load_system("VanDerPol", R=1.1), "zero", x0=starts[::-1]).optimal_costs
    assert together == alone[::-1].tolist() and np.isfinite(by_ipopt).all()


@pytest.mark.slow
def test_ctrl_c_stops_a_search_and_stores_nothing_partial(empty_cache, monkeypatch):
    start, search = (-0.375, 0.875), Solver.search

    def interrupted(solver, x):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return search(solver, x)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Solver, "search", interrupted)
        optimal_cost("VanDerPol", start)
    assert not list(empty_cache.glob("*/optima/*"))
    assert optimal_cost("VanDerPol", start) == pytest.approx(2.524, abs=1e-3)


def test_ctrl_c_comes_out_of_ipopt():
    system = plant("acrobot")
    timer = threading.Timer(0.7, os.kill, (os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        for _ in range(20):
            ipopt_cost(system, np.zeros(4))
