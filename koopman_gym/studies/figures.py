"""The report's pictures."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from koopman_gym.evaluation.plots import (
    agent_colours,
    gap_axis,
    learning_figure,
    plain,
    trajectory_figure,
)
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.studies.jobs import Result
from koopman_gym.studies.results import EnvResults
from koopman_gym.studies.scores import interval
from koopman_gym.studies.tables import Scores
from koopman_gym.systems.lookup import system_from

_FLOOR, _CEILING = 1e-6, 30.0
_MARKERS = "osD^vP*<>h"


def colours_of(envs: list[EnvResults]) -> dict[str, str]:
    """An agent has one colour throughout the report."""
    return agent_colours(dict.fromkeys(agent for env in envs for agent in env.agents))


def gaps_figure(envs: list[EnvResults], boards: list[Scores]) -> Figure:
    agents = colours_of(envs)
    inches = min(1.6 + max(0.42 * len(envs), 0.3 * len(agents)), 60)
    figure = Figure(figsize=(10, inches), layout="constrained")
    axes = figure.subplots()
    for index, (agent, colour) in enumerate(agents.items()):
        style: dict[str, Any] = {
            "color": colour,
            "marker": _MARKERS[index % len(_MARKERS)],
            "linestyle": "",
        }
        axes.plot([], [], label=plain(agent), **style)
        for row, (env, board) in enumerate(zip(envs, boards, strict=True)):
            if agent in board:
                height = row + 0.7 * ((index + 0.5) / len(agents) - 0.5)
                lost = any(result["diverged"] for result in env.agents[agent].values())
                gaps = np.clip(
                    [board[agent].gap, *interval(board[agent].resampled)], _FLOOR, _CEILING
                )
                axes.plot(gaps[1:], [height] * 2, color=colour, linewidth=1.2)
                axes.plot(gaps[0], height, fillstyle="none" if lost else "full", **style)
    for row in range(0, len(envs), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    axes.set_yticks(
        range(len(envs)), [plain(env.label[:40]) + " *" * (env.kind == "exact") for env in envs]
    )
    axes.set(xscale="log", xlim=(_FLOOR / 1.5, _CEILING * 1.5), ylim=(len(envs) - 0.5, -0.5))
    gap_axis(axes.xaxis)
    axes.grid(axis="x", color="0.85")
    axes.set_xlabel(
        "gap to the optimum, clipped at both ends (* exact optimum; hollow: an episode diverged)"
    )
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def curves_figure(env: EnvResults, colours: dict[str, str]) -> Figure | None:
    curves = {
        agent: [r["curve"] for r in runs.values() if r.get("curve")]
        for agent, runs in env.agents.items()
    }
    if not any(curves.values()):
        return None
    return learning_figure(
        {agent: found for agent, found in curves.items() if found}, env.label, colours
    )


def episode_figure(env: EnvResults, colours: dict[str, str]) -> Figure | None:
    """The first episode of the first seed."""
    seed = min((seed for runs in env.agents.values() for seed in runs), default=None)
    stored = {agent: runs[seed]["trajectory"] for agent, runs in env.agents.items() if seed in runs}
    if seed is None:
        return None
    best = env.optimum.get(seed, {}).get("trajectory")
    episodes = {agent: _trajectory(path) for agent, path in stored.items()}
    system = system_from(env.system | {"name": env.label})
    return trajectory_figure(
        system,
        episodes,
        best and _trajectory(best),
        env.kind,
        next(iter(stored.values()))["stride"],
        colours,
    )


def _trajectory(stored: Result) -> Trajectory:
    states, inputs, costs = (np.array(stored[part]) for part in ("states", "inputs", "costs"))
    return Trajectory(states, inputs, costs, stored["diverged"])
