"""The numerical optimum beside IPOPT and Fatrop, and the time of an action of nmpc, as Markdown.

    python runs/benchmarks/optimum.py [NAME ...]

It takes about two minutes of two cores. The printed text says what is timed.
"""

import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # Before NumPy loads

import numpy as np
from shooting import MOST_ITERATIONS, TOLERANCE, Shooting, fewest_substeps

import koopman_gym
from koopman_gym import design
from koopman_gym.optimum.search.solver import Solver

SEED = 2026
# The slowest come first, so that all cores finish together.
STARTS = {
    "Burgers": 3,
    "Quadrotor": 10,
    "PlanarQuadrotor": 10,
    "CartPole": 20,
    "Acrobot": 20,
    "Reactor": 20,
    "Lorenz": 10,
    "FluidFlow": 30,
    "VanDerPol": 30,
    "Duffing": 30,
    "Pendulum": 30,
    "BilinearManifold": 30,
    "FiniteTimeBlowup": 30,
    "LogisticMap": 30,
}
PEERS = {"ipopt": "IPOPT", "fatrop": "Fatrop"}
SECONDS_A_STATE, LEAST_SECONDS = 1, 10  # For one solve of a peer
SAME_COST = 1e-4
DISTURBANCE = 1e-3  # In scales

METHOD = f"""\
Times are CPU times on one core, as means over the solves that ended, without compiling or building
solvers. Ours is a search from many guesses, with a replay in the environment. Its set-up, once for
a plant, solves a few fixed starts whose plans become guesses. A peer makes one local solve by
multiple shooting, scaled, from a straight line to the target. It has the fewest Runge-Kutta 4
substeps that bring 99 steps in 100 of the optimal episodes to {TOLERANCE:g} of a state's scale.
CasADi interprets the peers' functions, where ours are compiled; their share of the time is in
brackets. A peer's cost counts as the same as ours within {100 * SAME_COST:g} %.
A solve has failed if it has not converged in {MOST_ITERATIONS:,} iterations."""
NMPC_METHOD = f"""\
One episode from the first start. The mean includes the first action's search. With a disturbance
of {DISTURBANCE:g} of each state's scale, nmpc solves at every step."""


def timed(function):
    began = time.process_time()
    result = function()
    return result, time.process_time() - began


def our_solutions(system, starts):
    """With the time of the set-up, and that of each start."""

    def set_up():
        solver = Solver(system)
        solver.search(starts[0])  # The replay is compiled on its first use.
        return solver

    Solver(system.replace(steps=2)).search(starts[0])  # It compiles the kernels that both use.
    solver, set_up_seconds = timed(set_up)
    solved = [timed(lambda x=x: solver.finish(solver.search(x))) for x in starts]
    solutions, seconds = zip(*solved, strict=True)
    return solutions, set_up_seconds, np.array(seconds)


def serve_peer(pipe, shooting, starts):
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # Keeps its messages out of the tables.
    for start in starts:
        pipe.send(shooting.solve(start))


def peer_solves(shooting, starts, seconds):
    """None for a solve that does not end in time. Fatrop can hang, and has no time limit of its
    own. So a forked process solves, and after a hang another goes on with the next start."""
    solves, forking = [], multiprocessing.get_context("fork")
    while len(solves) < len(starts):
        left, (ours, theirs) = starts[len(solves) :], forking.Pipe()
        process = forking.Process(target=serve_peer, args=(theirs, shooting, left))
        process.start()
        for _ in left:
            solves.append(ours.recv() if ours.poll(seconds) else None)
            if solves[-1] is None:
                break
        process.kill()
        process.join()
    return solves


def peer_cells(shooting, starts, our_costs):
    limit = max(SECONDS_A_STATE * shooting.system.n, LEAST_SECONDS)
    solves, stopped = peer_solves(shooting, starts, limit), f"stopped after {limit} s"
    ended = np.array([solve is not None for solve in solves])
    if not ended.any():
        return ["", f"{len(starts)} {stopped}"]
    costs, seconds, in_functions = np.array([solve for solve in solves if solve]).T
    excess = costs / our_costs[ended] - 1
    higher, lower = excess[excess > SAME_COST], excess[excess < -SAME_COST]
    counts = {
        "same": np.sum(np.abs(excess) <= SAME_COST),
        f"higher by {percent_range(higher)}": len(higher),
        f"lower by {percent_range(-lower)}": len(lower),
        "failed": np.isnan(costs).sum(),
        stopped: np.sum(~ended),
    }
    return [
        f"{milliseconds(seconds.mean())} ({100 * in_functions.sum() / seconds.sum():.0f} %)",
        ", ".join(f"{count} {outcome}" for outcome, count in counts.items() if count),
    ]


def nmpc_episode(agent, start, disturbance):
    """Its cost, and the time of each action."""
    system, rng, seconds = agent.system, np.random.default_rng(SEED), []

    def act(x):
        reading = x + disturbance * system.scales.states * rng.normal(size=system.n)
        action, taken = timed(lambda: agent.act(reading))
        seconds.append(taken)
        return action

    agent.reset()
    return design.simulate(system, start, act).cost, np.array(seconds)


def nmpc_cells(system, start, optimum):
    agent = koopman_gym.make_agent("nmpc", system)
    cost, seconds = nmpc_episode(agent, start, 0)
    _, disturbed = nmpc_episode(agent, start, DISTURBANCE)
    times = (seconds[0], seconds.mean(), np.median(disturbed))
    return [*map(milliseconds, times), f"{100 * (cost / optimum - 1):.1g}"]


def rows(name):
    """Of the two tables. Starts from which a crash cannot be avoided are left out."""
    warnings.simplefilter("ignore")
    system = koopman_gym.load_system(name)
    starts = system.sample_starts(np.random.default_rng(SEED), STARTS[name])
    solutions, set_up, seconds = our_solutions(system, starts)
    costs = np.array([solution.cost for solution in solutions])
    found = np.isfinite(costs)
    substeps = fewest_substeps(system, [one.trajectory for one in solutions if one.trajectory])
    count = f"{len(starts)}" if found.all() else f"{found.sum()} of {len(starts)}"
    cells = [name, count, f"{set_up:.2g}", milliseconds(seconds[found].mean())]
    for solver in PEERS:
        cells += peer_cells(Shooting(system, solver, substeps), starts[found], costs[found])
    print(f"{name} is done.", file=sys.stderr)
    return cells, [name, *nmpc_cells(system, starts[found][0], costs[found][0])]


def percent_range(shares):
    ends = np.unique([shares.min(initial=np.inf), shares.max(initial=0)])
    return " to ".join(f"{100 * end:,.2f}" for end in ends) + " %"


def milliseconds(seconds):
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.01 else f"{1e3 * seconds:.2g}"


def print_table(method, header, body):
    print(method, end="\n\n")
    for cells in (header, ["---"] + ["---:"] * (len(header) - 1), *body):
        print("|", " | ".join(cells), "|")
    print()


def main(*names):
    with ProcessPoolExecutor() as pool:
        optima, nmpc = zip(*reversed(list(pool.map(rows, names or STARTS))), strict=True)
    header = ["id", "starts", "our set-up, s", "ours, ms a start"]
    for peer in PEERS.values():
        header += [f"{peer}, ms a start", f"{peer}'s cost"]
    print_table(METHOD, header, optima)
    header = ["id", "first action, ms", "mean action, ms", "median if disturbed, ms", "gap, %"]
    print_table(NMPC_METHOD, header, nmpc)


if __name__ == "__main__":
    main(*sys.argv[1:])
