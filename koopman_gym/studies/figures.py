"""What the report's pictures show. `plots` draws them."""

import numpy as np
from matplotlib.figure import Figure

from koopman_gym.plots.episodes import trajectory_figure
from koopman_gym.plots.gaps import GapPoint, GapRow, GapSeries, gap_chart
from koopman_gym.plots.learning import learning_figure
from koopman_gym.plots.style import agent_colours
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.studies.jobs import Result
from koopman_gym.studies.results import EnvResults
from koopman_gym.studies.scores import Leaderboard, Score
from koopman_gym.studies.tables import incomplete_agents, marked, seed_count
from koopman_gym.systems.lookup import system_from


def colours_of(envs: list[EnvResults]) -> dict[str, str]:
    """An agent has one colour throughout the report."""
    return agent_colours(dict.fromkeys(agent for env in envs for agent in env.agents))


def gaps_figure(envs: list[EnvResults], boards: list[Leaderboard]) -> Figure:
    colours, incomplete = colours_of(envs), incomplete_agents(envs, boards)
    series = []
    for agent in sorted(colours, key=lambda agent: agent in incomplete):
        points = {
            row: _point(board[agent], envs[row].diverged(agent))
            for row, board in enumerate(boards)
            if agent in board
        }
        series.append(GapSeries(marked(agent, agent not in incomplete), colours[agent], points))
    return gap_chart([GapRow(env.label, env.kind == "exact") for env in envs], series)


def _point(score: Score, diverged: int) -> GapPoint:
    note = f"{seed_count(score)} seeds" if score.seeds and not score.complete else None
    return GapPoint(score.gap, score.interval, diverged > 0, note)


def curves_figure(env: EnvResults, board: Leaderboard, colours: dict[str, str]) -> Figure | None:
    curves = {}
    colour_of_label = {}
    for agent, score in board.items():
        if found := [run["curve"] for run in env.agents[agent].values() if run.get("curve")]:
            label = marked(agent, score.complete)
            curves[label] = found
            colour_of_label[label] = colours[agent]
    return learning_figure(curves, env.label, colour_of_label) if curves else None


def episode_figure(env: EnvResults, colours: dict[str, str]) -> Figure | None:
    """The first episode of the first seed."""
    if not env.seeds:
        return None
    seed = env.seeds[0]
    stored = {
        agent: runs[seed]["trajectory"]
        for agent, runs in env.agents.items()
        if "trajectory" in runs.get(seed, {})
    }
    if not stored:
        return None
    system = system_from(env.system | {"name": env.label})
    episodes = {agent: _trajectory(episode) for agent, episode in stored.items()}
    best = env.optimum.get(seed, {}).get("trajectory")
    stride = next(iter(stored.values()))["stride"]
    optimal = best and _trajectory(best)
    return trajectory_figure(system, episodes, optimal, env.kind, stride, colours)


def _trajectory(stored: Result) -> Trajectory:
    states, inputs, costs = (np.array(stored[part]) for part in ("states", "inputs", "costs"))
    return Trajectory(states, inputs, costs, stored["diverged"])
