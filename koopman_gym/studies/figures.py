"""The report's pictures."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from koopman_gym.evaluation.units import RESOLUTION
from koopman_gym.plots.episodes import trajectory_figure
from koopman_gym.plots.learning import learning_figure
from koopman_gym.plots.style import agent_colours, gap_axis, plain
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.studies.jobs import Result
from koopman_gym.studies.results import EnvResults
from koopman_gym.studies.scores import Leaderboard, Score, performance_profile
from koopman_gym.studies.tables import (
    incomplete_agents,
    learning_curves,
    marked,
    marked_on,
    ranking,
    seed_count,
)
from koopman_gym.systems.lookup import system_from

_CEILING = 30.0  # Larger gaps are all failures alike.
_MARKS = {"exact": " *", "informed": " (informed)"}
_MARKERS = "osD^vP*<>h"


def colours_of(envs: list[EnvResults]) -> dict[str, str]:
    """An agent has one colour throughout the report."""
    return agent_colours(dict.fromkeys(agent for env in envs for agent in env.agents))


def gaps_figure(envs: list[EnvResults], boards: list[Leaderboard]) -> Figure:
    colours, incomplete = colours_of(envs), incomplete_agents(envs, boards)
    inches = 1.6 + max(0.42 * len(envs), 0.3 * len(colours))  # For the rows, or for the legend
    figure = Figure(figsize=(10, min(inches, 60)), layout="constrained")
    axes = figure.subplots()
    for index, agent in enumerate(sorted(colours, key=lambda agent: agent in incomplete)):
        marker = _MARKERS[index % len(_MARKERS)]
        style: dict[str, Any] = {"color": colours[agent], "marker": marker, "linestyle": ""}
        axes.plot([], [], label=plain(marked(agent, agent not in incomplete)), **style)
        offset = 0.7 * ((index + 0.5) / len(colours) - 0.5)
        for row, board in enumerate(boards):
            if agent in board:
                _draw(axes, board[agent], row + offset, envs[row].diverged(agent) > 0, style)
    for row in range(0, len(envs), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    labels = [plain(env.label[:40]) + _MARKS.get(env.kind, "") for env in envs]
    axes.set_yticks(range(len(envs)), labels)
    axes.set(xscale="log", xlim=(RESOLUTION / 1.5, _CEILING * 1.5), ylim=(len(envs) - 0.5, -0.5))
    gap_axis(axes.xaxis)
    axes.grid(axis="x", color="0.85")
    axes.set_xlabel(
        "gap to the optimum, clipped at both ends (* exact optimum; hollow: an episode diverged)"
    )
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _draw(axes: Axes, score: Score, height: float, diverged: bool, style: dict[str, Any]) -> None:
    gap, low, high = np.clip([score.gap, *score.interval], RESOLUTION, _CEILING)
    axes.plot([low, high], [height, height], color=style["color"], linewidth=1.2)
    axes.plot(gap, height, fillstyle="none" if diverged else "full", **style)
    if score.seeds and not score.complete:
        on_the_left = gap > 1  # Where there is room
        axes.annotate(
            f"{seed_count(score)} seeds",
            (gap, height),
            xytext=(-7 if on_the_left else 7, 0),
            textcoords="offset points",
            horizontalalignment="right" if on_the_left else "left",
            verticalalignment="center",
            color=style["color"],
            fontsize="small",
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5},
        )


def profile_figure(
    envs: list[EnvResults], boards: list[Leaderboard], colours: dict[str, str]
) -> Figure:
    """One track's performance profiles. That of an agent with fewer environments is dotted."""
    ranked = ranking(envs, boards)
    count = max(map(len, ranked.values()))
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    axes, thresholds = figure.subplots(), np.linspace(0, 1, 501)[:-1]
    for agent, scores in ranked.items():
        label = plain(agent) + (f" ({len(scores)} of {count})" if len(scores) < count else "")
        style: dict[str, Any] = {
            "color": colours[agent],
            "linestyle": ":" if len(scores) < count else "-",
        }
        axes.step(thresholds, performance_profile(scores, thresholds), label=label, **style)
    axes.set(xlabel="score", xlim=(0, 1), ylim=(0, 1.03))
    axes.set_ylabel("share of runs that score more\n(a run: one environment and seed)")
    axes.set_title("Performance profiles")
    axes.grid(color="0.9")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def curves_figure(env: EnvResults, board: Leaderboard, colours: dict[str, str]) -> Figure | None:
    curves = learning_curves(env, board)
    if not curves:
        return None
    labels = {agent: marked_on(env, agent, board[agent]) for agent in curves}
    return learning_figure(
        {labels[agent]: seeds for agent, seeds in curves.items()},
        env.label,
        {label: colours[agent] for agent, label in labels.items()},
        "gap",
    )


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
    return trajectory_figure(system, episodes, optimal, env.kind, stride, colours, as_in_paper=True)


def _trajectory(stored: Result) -> Trajectory:
    states, inputs, costs = (np.array(stored[part]) for part in ("states", "inputs", "costs"))
    return Trajectory(states, inputs, costs, stored["diverged"])
