"""The paper's three panels for one start: phase plane, states, and running cost."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from koopman_gym.envs.phase_plane import draw_backdrop
from koopman_gym.errors import InputError, unknown
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System

_PAPER_COLOURS = {"lqr": "black", "kooc": "#d62728"}
_COLOURS = ("#1f77b4", "#ff7f0e", "#9467bd", "#2ca02c", "#17becf", "#e377c2", "#8c564b", "#7f7f7f")
_WORST_SHOWN = 100.0
_OPTIMUM_STYLE = {"color": "#f4b942", "linewidth": 6, "alpha": 0.7, "zorder": 1}
_STATES_SHOWN = 3


def plain(text: str) -> str:
    """A user's text as a label: matplotlib reads $ as mathematics, and hides a leading _."""
    return text.replace("$", r"\$").replace("_", "\u200b_", text.startswith("_"))


def agent_colours(names: Iterable[str]) -> dict[str, str]:
    """LQR and KOOC have the paper's colours."""
    others = itertools.cycle(_COLOURS)
    return {name: _PAPER_COLOURS.get(name.lower()) or next(others) for name in names}


def gap_axis(axis: Axis) -> None:
    axis.set_major_formatter(lambda gap, _: f"{100 * gap:g} %")
    axis.set_minor_formatter("")


def learning_figure(
    curves: Mapping[str, Sequence[Sequence[Mapping[str, Any]]]],
    title: str,
    colours: Mapping[str, str] | None = None,
) -> Figure:
    """The gap against environment steps: for each agent its seeds' curves, and their median."""
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    axes = figure.subplots()
    for agent in curves:
        colour = (colours or agent_colours(curves))[agent]
        length = min(map(len, curves[agent]))
        steps = [point["samples"] for point in curves[agent][0][:length]]
        gaps = np.array(
            [[point["gap"] for point in curve[:length]] for curve in curves[agent]], float
        )
        gaps = np.clip(gaps, 1e-6, _WORST_SHOWN)
        axes.plot(steps, gaps.T, color=colour, linewidth=0.6, alpha=0.35)
        axes.plot(steps, np.median(gaps, axis=0), ".-", color=colour, label=plain(agent))
    axes.set(yscale="log", xlabel="environment steps", ylabel="gap on validation starts, clipped")
    axes.set_title(f"{plain(title)}: learning")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    gap_axis(axes.yaxis)
    axes.grid(color="0.9")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def check_plot_path(path: Path) -> None:
    """Refuse before the work, not after it."""
    formats = FigureCanvasBase.get_supported_filetypes().keys() - {"pgf", "raw", "rgba"}
    if path.suffix[1:].lower() not in formats:
        raise InputError(f"{path}: {unknown('picture format', path.suffix[1:], sorted(formats))}")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    path.parent.mkdir(parents=True, exist_ok=True)


def trajectory_figure(
    system: System,
    episodes: Mapping[str, Trajectory],
    optimum: Trajectory | None,
    kind: str,
    stride: int = 1,
    colours: Mapping[str, str] | None = None,
) -> Figure:
    """Each row of a trajectory stands for `stride` steps."""
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    phase, states, running = figure.subplots(1, 3)
    colours, dt = colours or agent_colours(episodes), stride * system.dt
    curves: list[tuple[str, Trajectory, dict[str, Any]]] = [
        (
            name,
            episode,
            {"color": colours[name], "linestyle": "--" if name.lower() == "kooc" else "-"},
        )
        for name, episode in episodes.items()
    ]
    if optimum is not None:
        curves.insert(0, (f"{kind} optimum", optimum, _OPTIMUM_STYLE))
    for name, episode, style in curves:
        times = dt * np.arange(len(episode.states))
        marks = {"marker": "."} if system.discrete else {}
        if system.n > 1:
            phase.plot(*episode.states[:, :2].T, **style, **marks)
        else:
            phase.plot(episode.states[:-1, 0], episode.inputs[:, :1].sum(axis=1), **style, **marks)
        states.plot(times, episode.states[:, :_STATES_SHOWN], **style)
        # The crash charge would flatten every other curve.
        total = np.cumsum([0, *episode.costs[: len(episode.costs) - episode.diverged]])
        outcome = "diverged" if episode.diverged else f"J = {episode.cost:.6g}"
        running.plot(times[: len(total)], total, **style, label=f"{plain(name)}: {outcome}")
        if episode.diverged:
            running.plot(times[len(total) - 1], total[-1], "x", color=style["color"], markersize=9)
    finished = [episode for _, episode, _ in curves if not episode.diverged]
    if 0 < len(finished) < len(curves):
        _zoom(system, finished, phase, states, running)
    if curves:
        _label_states(system, (finished or [curves[0][1]])[-1], states, dt)
        if len(curves) > 3:
            figure.legend(loc="outside right center", frameon=False)
        else:
            running.set_ylim(top=1.3 * running.get_ylim()[1])  # Room for the legend.
            running.legend(loc="upper right")
        start = curves[0][1].states[0]
        shown = ", ".join(f"{value:.4g}" for value in start[:6]) + ", ..." * (
            system.n > len(start[:6])
        )
        figure.suptitle(f"{plain(system.name)} from ({shown})")
        if system.n > 1:
            phase.plot(*start[:2], "o", color="0.3", label="start")
    if system.n > 1:
        phase.set(title="Phase plane", xlim=phase.get_xlim(), ylim=phase.get_ylim())
        draw_backdrop(phase, system)
        phase.legend()
    else:
        phase.set(
            title="Input against state", xlabel=system.states[0], ylabel="".join(system.inputs[:1])
        )
    states.set(title="States", xlabel="t")
    running.set(title="Running cost", xlabel="t", ylabel="J")
    return figure


def _zoom(
    system: System, finished: list[Trajectory], phase: Axes, states: Axes, cost: Axes
) -> None:
    """Frame the episodes that stayed in bounds."""

    def around(values: Any) -> tuple[float, float]:
        margin = 0.4 * np.ptp(values) or 1.0
        return values.min() - margin, values.max() + margin

    points = np.vstack([episode.states for episode in finished])
    phase.set_xlim(around(points[:, 0]))
    if system.n > 1:
        phase.set_ylim(around(points[:, 1]))
    states.set_ylim(around(points[:, :_STATES_SHOWN]))
    cost.set_ylim(0, 2 * max(episode.cost for episode in finished) or 1.0)


def _label_states(system: System, episode: Trajectory, axes: Axes, dt: float) -> None:
    """Name each state where it is far from the target, and so from the other curves."""
    for i, name in enumerate(system.states[:_STATES_SHOWN]):
        k = int(np.argmax(np.abs(episode.states[:, i] - system.target[i])))
        point = (k * dt, episode.states[k, i])
        axes.annotate(name, point, xytext=(10, 0), textcoords="offset points", va="center")
