"""The engineering ids: how hard each is for LQR, and the optimum's time and quality.

    python runs/benchmarks/hard_ids.py [NAME ...]

The peer is direct collocation with IPOPT, from guesses of its own, on the first five starts.
"""

import os
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

NAMES = ["Acrobot", "Burgers", "Quadrotor", "CartPole", "PlanarQuadrotor", "Reactor"]
SEED = 2026  # No tuning saw it.
CHECKED = 5
ARRIVALS = (0.15, 0.3, 0.5)  # When a guess reaches the target, as shares of the horizon


def peer_cost(system, collocation, start):
    """The best of straight lines at several speeds; an angle also goes the other way round."""
    nearest = system.wrapped(system.target, start)
    ends = [nearest]
    if system.angle.any():
        first = np.eye(system.n)[system.angle.argmax()]
        ends.append(nearest + 2 * np.pi * first * np.sign(first @ (start - nearest)))
    inputs, costs = np.tile(system.holding_input, (system.steps, 1)), []
    for end in ends:
        for arrival in ARRIVALS:
            shares = np.minimum(np.linspace(0, 1 / arrival, system.steps + 1), 1)
            answer = collocation.solve(start + np.outer(shares, end - start), inputs)
            costs.append(np.inf if answer is None else answer[2])
    return min(costs)


def row(name):
    import koopman_gym
    from koopman_gym.optimum.numerical import solve_afresh
    from koopman_gym.optimum.search.collocation import Collocation

    warnings.simplefilter("ignore")
    system = koopman_gym.load_system(name)
    starts = system.sample_starts(np.random.default_rng(SEED), 100)
    koopman_gym.optimal_cost(system.replace(steps=2), starts[0])  # Compiles the kernel.
    began = time.process_time()
    solutions = list(solve_afresh(system, starts))
    seconds = (time.process_time() - began) / len(starts)
    costs = np.array([solution.cost for solution in solutions])
    left = [system.state_costs(one.trajectory.states) for one in solutions if one.trajectory]
    lqr = koopman_gym.evaluate(system, "lqr", x0=starts, optimum=False)
    collocation = Collocation(system)
    ratios = costs[:CHECKED] / [peer_cost(system, collocation, x) for x in starts[:CHECKED]] - 1
    cells = [
        name,
        f"{lqr.diverged.sum()} diverged"
        if lqr.diverged.any()
        else f"{lqr.costs.sum() / costs.sum() - 1:.0%}",
        f"{np.isfinite(costs).sum()}, {sum(one.doubt is not None for one in solutions)}",
        f"{max(rates[-1] / rates.max() for rates in left):.0e}",
        f"{seconds:.2g}",
        f"{ratios.min():.0e} to {ratios.max():.0e}",
    ]
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    print("| id | lqr's gap | optima, in doubt | last cost rate / peak | CPU s a start", end="")
    print(" | optimum / IPOPT's - 1 |\n" + "| --- " * 6 + "|", flush=True)
    with tempfile.TemporaryDirectory() as cache, ProcessPoolExecutor(os.cpu_count()) as pool:
        os.environ |= {"KOOPMAN_GYM_CACHE": cache, "OMP_NUM_THREADS": "1"}
        list(pool.map(row, sys.argv[1:] or NAMES))
