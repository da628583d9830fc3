"""The numerical optimum and nmpc, beside an earlier commit's in the same run.

    python runs/benchmarks/optimum.py optimum|nmpc [COMMIT [NAME ...]]

Each side works in a process of its own on one core, with its kernels compiled and no stored optima.
A time includes its share of the survey of the plant, which is made once for all starts.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
SEED = 2026  # No tuning saw it.
STARTS = 100
NMPC_EPISODES = 3
# The slowest come first, so that both cores finish together.
NAMES = """Burgers Quadrotor PlanarQuadrotor CartPole Acrobot Reactor Lorenz VanDerPol Duffing
Pendulum FluidFlow BilinearManifold FiniteTimeBlowup LogisticMap"""
FEWER_STARTS = {"Burgers": 20}


def source(name):
    return name if name[0].isupper() else str(ROOT / "tests" / "plants" / f"{name}.toml")


def plant_and_starts(name, count):
    """This and the measurements run under either commit, so they keep to the public interface."""
    import koopman_gym

    warnings.simplefilter("ignore")
    system = koopman_gym.load_system(source(name))
    return system, system.sample_starts(np.random.default_rng(SEED), STARTS)[:count]


def measure_optimum(name, count):
    import koopman_gym

    system, starts = plant_and_starts(name, count)
    # A twin shares the kernels, but nothing that was solved.
    near_target = system.target + 0.01 * (system.start[:, 1] - system.target)
    koopman_gym.evaluate(system.replace(steps=system.steps - 1), "zero", x0=near_target)
    koopman_gym.evaluate(system, "zero", x0=near_target, optimum=False)  # Builds the step.

    def cpu_seconds(**keywords):
        began = time.process_time()
        result = koopman_gym.evaluate(system, "zero", x0=starts, **keywords)
        return time.process_time() - began, result

    (whole, result), (agent_alone, _) = cpu_seconds(), cpu_seconds(optimum=False)
    return {"costs": result.optimal_costs.tolist(), "seconds": (whole - agent_alone) / count}


def measure_nmpc(name, rows):
    """Each episode's first action, with its search, counts too."""
    import koopman_gym

    system, starts = plant_and_starts(name, STARTS)
    starts = starts[rows]
    agent = koopman_gym.make_agent("nmpc", system)
    koopman_gym.evaluate(system, "zero", x0=starts[0], optimum=False)  # Builds the step.
    began = time.process_time()
    result = koopman_gym.evaluate(system, agent, x0=starts, optimum=False, trajectories=True)
    actions = sum(len(episode.inputs) for episode in result.trajectories)
    return {"cost": result.costs.sum(), "seconds": (time.process_time() - began) / actions}


def run(tree, *arguments, cores=None, cold=True):
    with tempfile.TemporaryDirectory() as cache:
        paths = os.pathsep.join([str(tree), str(tree / "agents")])
        settings = {"PYTHONPATH": paths} | ({"KOOPMAN_GYM_CACHE": cache} if cold else {})
        settings |= {"OMP_NUM_THREADS": str(cores)} if cores else {}
        command = [sys.executable, *map(str, arguments)]
        return subprocess.check_output(command, env=os.environ | settings, cwd=cache)


def measured(tree, table, name, which):
    arguments = (Path(__file__).resolve(), "--measure", table, name, which)
    return json.loads(run(tree, *arguments, cores=1, cold=table == "optimum"))


def optimum_row(name, earlier_tree):
    count = FEWER_STARTS.get(name, STARTS)
    old, new = (measured(tree, "optimum", name, count) for tree in (earlier_tree, ROOT))
    old_costs, new_costs = np.array(old["costs"]), np.array(new["costs"])
    change = np.nan_to_num(new_costs / old_costs - 1)
    worse = (change > 1e-4) | (np.isnan(new_costs) & ~np.isnan(old_costs))
    better = (change < -1e-4) | (np.isnan(old_costs) & ~np.isnan(new_costs))
    return [
        f"{1e3 * new['seconds']:.3g}",
        f"{new['seconds'] / old['seconds']:.2f}",
        f"{worse.sum()}, {better.sum()} of {count} (at worst {change.max():.0e})",
    ]


def measure_optima(name, count):
    import koopman_gym

    system, starts = plant_and_starts(name, count)
    return koopman_gym.evaluate(system, "zero", x0=starts).optimal_costs.tolist()


def nmpc_row(name, earlier_tree):
    optima = np.array(measured(ROOT, "optima", name, 3 * NMPC_EPISODES))
    rows = np.flatnonzero(np.isfinite(optima))[:NMPC_EPISODES].tolist()  # Some cannot be saved.
    old, new = (measured(tree, "nmpc", name, rows) for tree in (earlier_tree, ROOT))
    optimum = optima[rows].sum()
    return [
        ", ".join(f"{100 * (side['cost'] / optimum - 1):.2g}" for side in (new, old)),
        f"{1e3 * new['seconds']:.2g}",
        f"{new['seconds'] / old['seconds']:.2f}",
    ]


MEASUREMENTS = {"optimum": measure_optimum, "optima": measure_optima, "nmpc": measure_nmpc}
TABLES = {
    "optimum": (optimum_row, "ms a start | time, to the earlier one | worse, better"),
    "nmpc": (nmpc_row, "gap now, before (%) | ms an action | time, to the earlier one"),
}


def cold_compare(name, episodes):
    began = time.perf_counter()
    options = ("--episodes", episodes, "--agents", "lqr,kooc")
    run(ROOT, "-m", "koopman_gym", "compare", source(name), *options)
    print(f"`compare {name}`, {episodes} starts, cold cache: {time.perf_counter() - began:.0f} s")


def main(table="optimum", commit="529a381", *names):
    row, header = TABLES[table]
    if table == "optimum" and not names:
        for name, episodes in (("Duffing", 100), ("quadrotor", 100), ("rod", 10)):
            cold_compare(name, episodes)
    print(f"| plant | {header} |\n" + "| --- " * 4 + "|", flush=True)
    names = names or NAMES.split()
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        rows = pool.map(lambda name: [name, *row(name, Path(folder))], names)
        for cells in rows:
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        table, name, which = sys.argv[2:]
        print(json.dumps(MEASUREMENTS[table](name, json.loads(which))))
    else:
        main(*sys.argv[1:])
