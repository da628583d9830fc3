"""A coarse grid finds where good trajectories go, and a fine one then covers that."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.hjb.bellman import Bellman, Solution
from koopman_agents.hjb.cliffs import solve_finely
from koopman_agents.hjb.grid import Grid
from koopman_agents.hjb.lookup_law import lookup_law
from koopman_agents.working_range import HEADROOM, working_limits, working_range
from koopman_gym import System
from koopman_gym.design import FeedbackLaw, Trajectory, simulate

NODES = {1: (65, 257), 2: (25, 61), 3: (17, 39), 4: (9, 15)}  # Along each state: coarse, fine
MAX_INPUTS = 6

_MOST_STEPS = 600  # A longer horizon is designed with each input held for several steps.
_FIRST_MARGIN = 0.35  # Of the box's width, on each side; wide, as no trajectory is known yet.
_MARGIN = 0.12  # The same, around the trajectories that a survey found
_SURVEYS = 4  # The most coarse solves, each of which may triple the box's width
_TRIALS = 16  # Episodes that judge a grid
_REFINED_UP_TO = 2  # States. Halving the spacing multiplies the nodes by 2 for each.
_FINER_TABLE_UP_TO = 3  # States; the same for the law's table, which needs no iteration.
_MISMATCH = 0.02  # Between episodes' costs and their values, as a share of the costs
_HEADROOMS = (HEADROOM, 3.0, 1.0)  # The search over inputs is coarse, so less room can do better.

_STEEP = 1000.0  # Under noise, the usual charge for a crash invites the risk of one.
_PRICE_OF_CAUTION = 2.0  # A cautious law that costs this many times more has gone wrong.
_IN_REACH = 3.0  # Of a bound from the grid, in kicks or spacings


@dataclass(frozen=True, eq=False)
class SplineLaw:
    """`splines` is their number in the value function; `cost` is the total of the trials."""

    law: FeedbackLaw
    splines: int
    cost: float
    solution: Solution
    limits: Array
    has_endgame: bool = False


def fits_a_grid(system: System) -> bool:
    return system.n in NODES and system.m <= MAX_INPUTS


def spline_law(system: System, starts: Array) -> SplineLaw:
    """Where the limits are too wide to tell how much input is needed, several ranges are tried."""
    if np.array_equal(working_limits(system), system.limits):
        return _law_within(system, system.limits, starts)
    laws = (_law_within(system, working_limits(system, room), starts) for room in _HEADROOMS)
    return min(laws, key=lambda law: law.cost)


def fine_law(system: System, coarse: SplineLaw) -> tuple[FeedbackLaw, int]:
    """The law of far more splines, which are linear, and their number."""
    solution = solve_finely(system, coarse.solution, coarse.limits, _hold(system))
    return lookup_law(system, solution), len(solution.values)


def _hold(system: System) -> int:
    return 1 if system.discrete else math.ceil(system.steps / _MOST_STEPS)


def _law_within(system: System, limits: Array, starts: Array) -> SplineLaw:
    hold, steps = _hold(system), min(system.steps, _MOST_STEPS)
    coarse, fine = NODES[system.n]
    corners = system.wrapped(np.array(list(itertools.product(*system.start))))
    needed = np.vstack([corners, system.target])
    working = working_range(system)
    swing = np.where(working.at_rest | system.angle, working.states, 0.0)
    expected = np.vstack([needed, system.target - swing, system.target + swing])
    box = _around(system, expected, _FIRST_MARGIN)
    solution: Solution | None = None
    for _ in range(_SURVEYS):
        grid = Grid.covering(box, coarse, system.target)
        solution = Bellman(system, hold, grid, limits).solve(steps)
        episodes = try_out(
            system, lookup_law(system, solution), np.vstack([corners, starts[:_TRIALS]])
        )
        visited = np.vstack([needed, *(e.states for e in episodes if not e.diverged)])
        width = np.diff(box)[:, 0]
        visited = np.clip(visited, box[:, 0] - width, box[:, 1] + width)
        contained = ((visited >= box[:, 0]) & (visited <= box[:, 1])).all()
        if any(episode.diverged for episode in episodes) and contained:
            break  # What the lost episodes would need is unknown, so the box stays wide.
        box = _around(system, visited, _MARGIN)
        if contained:
            break
    assert solution is not None
    first, tried = Grid.covering(box, fine, system.target), []
    second = first.finer() if system.n <= _REFINED_UP_TO else first
    if system.is_noisy:
        return _under_noise(system, hold, limits, first, solution, starts)
    for grid in dict.fromkeys([first, second, replace(second, cautious=True)]):
        bellman = Bellman(system, hold, grid, limits)
        # Cautious splines start afresh, or they would inherit the dips that they are to avoid.
        solution = bellman.solve(steps) if grid.cautious else bellman.solve(steps // 2, solution)
        table = bellman.refined(solution) if system.n <= _FINER_TABLE_UP_TO else solution
        law = lookup_law(system, table)
        episodes = try_out(system, law, starts[:_TRIALS])
        cost = sum(episode.cost for episode in episodes)
        tried.append(SplineLaw(law, (grid.count + 2) ** system.n, cost, solution, limits))
        if _keeps_its_promise(solution, episodes):
            break
    return min(tried, key=lambda law: law.cost)


def _under_noise(
    system: System, hold: int, limits: Array, grid: Grid, rough: Solution, starts: Array
) -> SplineLaw:
    """Kicks round off a value function's cliffs, so one grid is enough. But the state never
    settles, so the last steps matter."""
    edges = np.column_stack([grid.low - system.bounds[:, 0], system.bounds[:, 1] - grid.high])
    is_walled = (edges < _IN_REACH * np.maximum(system.kicks, grid.spacing)[:, None]).any()

    def solved(steepness: float) -> SplineLaw:
        bellman = Bellman(system, hold, grid, limits, steepness)
        solution = bellman.solve(min(system.steps, _MOST_STEPS), rough)
        table = bellman.refined(solution) if system.n <= _FINER_TABLE_UP_TO else solution
        endgame = bellman.endgame(solution) if system.n <= _REFINED_UP_TO and hold == 1 else None
        law = lookup_law(system, table, endgame)
        cost = sum(episode.cost for episode in try_out(system, law, starts))
        splines = (grid.count + 2) ** system.n
        return SplineLaw(law, splines, cost, solution, limits, endgame is not None)

    usual = solved(1.0)
    if not is_walled:
        return usual
    cautious = solved(_STEEP)  # A crash may be too rare to show in the trials, and yet cost most.
    return cautious if cautious.cost < _PRICE_OF_CAUTION * usual.cost else usual


def _keeps_its_promise(solution: Solution, episodes: list[Trajectory]) -> bool:
    """Whether episodes cost what the value function says; if not, the grid misses some detail."""
    grid, starts = solution.grid, np.array([episode.states[0] for episode in episodes])
    promised = grid.evaluate(
        grid.coefficients(solution.values), np.clip(starts, grid.low, grid.high)
    )
    pairs = [(e.cost, value) for e, value in zip(episodes, promised, strict=True) if not e.diverged]
    mismatch = sum(abs(cost - value) for cost, value in pairs)
    return bool(mismatch <= _MISMATCH * sum(cost for cost, _ in pairs))


def try_out(system: System, law: FeedbackLaw, starts: Array) -> list[Trajectory]:
    return [simulate(system, start, law) for start in starts]


def _around(system: System, points: Array, margin: float) -> Array:
    low: Array = points.min(axis=0)
    high: Array = points.max(axis=0)
    width = np.where(high > low, high - low, working_range(system).states)
    return np.clip(
        np.column_stack([low - margin * width, high + margin * width]),
        system.bounds[:, :1],
        system.bounds[:, 1:],
    )
