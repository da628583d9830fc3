"""The numerical optimum and nmpc, beside an earlier commit's in the same run.

    python runs/benchmarks/optimum.py [COMMIT [NAME ...]]

Each side works in a process of its own on one core, with its kernels compiled and no stored optima.
The earlier commit takes up to 30 s a start, so on the plants it solves only the first 20 starts.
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
PLANTS = "levitation quadrotor acrobot tanks cart-pole reactor planar-quadrotor wrapped-pendulum"
PLANTS += " weak-pendulum servo piezo buck one-sided"
ENVS = "Lorenz VanDerPol Duffing Pendulum FluidFlow BilinearManifold FiniteTimeBlowup LogisticMap"


def source(name):
    return name if name[0].isupper() else str(ROOT / "tests" / "plants" / f"{name}.toml")


def measure(name, count):
    """Runs under either commit, so it keeps to the public interface."""
    import koopman_gym

    warnings.simplefilter("ignore")
    system = koopman_gym.load_system(source(name))
    starts = system.sample_starts(np.random.default_rng(SEED), STARTS)[:count]
    # A twin shares the kernels, but nothing that was solved.
    near_target = system.target + 0.01 * (system.start[:, 1] - system.target)
    koopman_gym.evaluate(system.replace(steps=system.steps - 1), "zero", x0=near_target)
    koopman_gym.evaluate(system, "zero", x0=near_target, optimum=False)  # Builds the step.

    def cpu_seconds(**keywords):
        began = time.process_time()
        result = koopman_gym.evaluate(system, "zero", x0=starts, **keywords)
        return time.process_time() - began, result

    (whole, result), (agent_alone, _) = cpu_seconds(), cpu_seconds(optimum=False)
    solved = starts[~np.isnan(result.optimal_costs)][:NMPC_EPISODES]
    agent = koopman_gym.make_agent("nmpc", system)
    began = time.process_time()
    nmpc = koopman_gym.evaluate(system, agent, x0=solved, optimum=False, trajectories=True)
    actions = sum(len(episode.inputs) for episode in nmpc.trajectories)
    return {
        "costs": result.optimal_costs.tolist(),
        "seconds": (whole - agent_alone) / count,
        "nmpc_cost": nmpc.costs.sum(),
        "nmpc_optimum": result.optimal_costs[~np.isnan(result.optimal_costs)][: len(solved)].sum(),
        "action_seconds": (time.process_time() - began) / actions,
    }


def run(tree, *arguments, cores=None):
    with tempfile.TemporaryDirectory() as cache:
        paths = os.pathsep.join([str(tree), str(tree / "agents")])
        settings = {"PYTHONPATH": paths, "KOOPMAN_GYM_CACHE": cache}
        settings |= {"OMP_NUM_THREADS": str(cores)} if cores else {}
        command = [sys.executable, *map(str, arguments)]
        return subprocess.check_output(command, env=os.environ | settings, cwd=cache)


def row(name, earlier_tree):
    fewer = STARTS if name[0].isupper() else 20
    old, new = (
        json.loads(run(tree, Path(__file__).resolve(), "--measure", name, count, cores=1))
        for tree, count in ((earlier_tree, fewer), (ROOT, STARTS))
    )
    old_costs, new_costs = np.array(old["costs"]), np.array(new["costs"])[:fewer]
    change = np.nan_to_num(new_costs / old_costs - 1)
    worse = (change > 1e-4) | (np.isnan(new_costs) & ~np.isnan(old_costs))
    better = (change < -1e-4) | (np.isnan(old_costs) & ~np.isnan(new_costs))
    cells = [
        name,
        f"{1e3 * new['seconds']:.3g}",
        f"{old['seconds'] / new['seconds']:.0f}",
        f"{worse.sum()}, {better.sum()} of {fewer} (at worst {change.max():.0e})",
        ", ".join(
            f"{100 * (side['nmpc_cost'] / new['nmpc_optimum'] - 1):.2g}" for side in (new, old)
        ),
        f"{1e3 * new['action_seconds']:.2g}",
        f"{old['action_seconds'] / new['action_seconds']:.0f}",
    ]
    print("|", " | ".join(cells), "|", flush=True)


def cold_compare(name, episodes):
    began = time.perf_counter()
    run(ROOT, "-m", "koopman_gym", "compare", source(name), "--episodes", episodes)
    print(f"`compare {name}`, {episodes} starts, cold cache: {time.perf_counter() - began:.0f} s")


def main(commit="33bcc3c", *names):
    for name, episodes in () if names else (("Duffing", 100), ("quadrotor", 100), ("rod", 10)):
        cold_compare(name, episodes)
    print(
        "| plant | ms a start | times quicker | worse, better | nmpc's gap now, before (%)", end=""
    )
    print(" | ms an action | times quicker |\n" + "| --- " * 7 + "|", flush=True)
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        list(pool.map(lambda name: row(name, Path(folder)), names or f"{PLANTS} {ENVS}".split()))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2], int(sys.argv[3]))))
    else:
        main(*sys.argv[1:])
