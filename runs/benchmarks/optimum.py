"""The numerical optimum beside IPOPT and Fatrop, and the time of an action of nmpc, as Markdown.

    python runs/benchmarks/optimum.py [NAME ...]

It takes about five minutes of two cores. The printed text says what is timed.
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
BUILD_SECONDS = 20  # For a peer to be built
SECONDS_A_STATE = 3  # For a peer to solve all of an id's starts,
LEAST_SECONDS, MOST_SECONDS = 6, 25  # within these.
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


def serve_peer(pipe, name, solver, substeps, starts):
    os.dup2(
        sys.stderr.fileno(), sys.stdout.fileno()
    )  # Keeps a solver's messages out of the tables.
    shooting = Shooting(koopman_gym.load_system(name), solver, substeps)
    pipe.send("built")
    for start in starts:
        pipe.send(shooting.solve(start))


def peer_solves(name, solver, substeps, starts, seconds):
    """Those that end in time, and what became of the rest. Fatrop has no time limit of its own."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.Process(
        target=serve_peer, args=(theirs, name, solver, substeps, starts)
    )
    process.start()
    theirs.close()
    solves = []
    try:
        if not ours.poll(BUILD_SECONDS):
            return solves, f"not tried, as it was not built in {BUILD_SECONDS} s"
        ours.recv()
        deadline = time.monotonic() + seconds
        while len(solves) < len(starts) and ours.poll(max(deadline - time.monotonic(), 0)):
            solves.append(ours.recv())
        return solves, f"unfinished at the limit of {seconds} s"
    except EOFError:
        return solves, "unfinished, as its process died"
    finally:
        process.kill()
        process.join()


def peer_cells(solves, rest, our_costs):
    if not solves:
        return ["", f"{len(our_costs)} {rest}"]
    costs, seconds, in_functions = np.array(solves).T
    excess = costs / our_costs[: len(costs)] - 1
    higher, lower = excess[excess > SAME_COST], excess[excess < -SAME_COST]
    counts = {
        "same": np.sum(np.abs(excess) <= SAME_COST),
        f"higher by {percent_range(higher)}": len(higher),
        f"lower by {percent_range(-lower)}": len(lower),
        "failed": np.isnan(costs).sum(),
        rest: len(our_costs) - len(costs),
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
    limit = min(max(SECONDS_A_STATE * system.n, LEAST_SECONDS), MOST_SECONDS)
    count = f"{len(starts)}" if found.all() else f"{found.sum()} of {len(starts)}"
    cells = [name, count, f"{set_up:.2g}", milliseconds(seconds[found].mean())]
    for solver in PEERS:
        solves, rest = peer_solves(name, solver, substeps, starts[found], limit)
        cells += peer_cells(solves, rest, costs[found])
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
