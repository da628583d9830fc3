"""Every agent's gap on every environment, with its interval."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from koopman_gym.evaluation.units import RESOLUTION
from koopman_gym.plots.style import gap_axis, plain

_CEILING = 30.0  # Larger gaps are all failures alike.
_MARKERS = "osD^vP*<>h"


class GapPoint(NamedTuple):
    gap: float
    interval: tuple[float, float]
    diverged: bool
    note: str | None


class GapRow(NamedTuple):
    env: str
    is_exact: bool


class GapSeries(NamedTuple):
    """One agent. `points` are by the index of their row."""

    label: str
    colour: str
    points: Mapping[int, GapPoint]


def gap_chart(rows: Sequence[GapRow], agents: Sequence[GapSeries]) -> Figure:
    inches = 1.6 + max(0.42 * len(rows), 0.3 * len(agents))  # For the rows, or for the legend
    figure = Figure(figsize=(10, min(inches, 60)), layout="constrained")
    axes = figure.subplots()
    for index, agent in enumerate(agents):
        marker = _MARKERS[index % len(_MARKERS)]
        style: dict[str, Any] = {"color": agent.colour, "marker": marker, "linestyle": ""}
        axes.plot([], [], label=plain(agent.label), **style)
        offset = 0.7 * ((index + 0.5) / len(agents) - 0.5)
        for row, point in agent.points.items():
            _draw(axes, point, row + offset, style)
    for row in range(0, len(rows), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    labels = [plain(env[:40]) + (" *" if is_exact else "") for env, is_exact in rows]
    axes.set_yticks(range(len(rows)), labels)
    axes.set(xscale="log", xlim=(RESOLUTION / 1.5, _CEILING * 1.5), ylim=(len(rows) - 0.5, -0.5))
    gap_axis(axes.xaxis)
    axes.grid(axis="x", color="0.85")
    axes.set_xlabel(
        "gap to the optimum, clipped at both ends (* exact optimum; hollow: an episode diverged)"
    )
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _draw(axes: Axes, point: GapPoint, height: float, style: dict[str, Any]) -> None:
    gap, low, high = np.clip([point.gap, *point.interval], RESOLUTION, _CEILING)
    axes.plot([low, high], [height, height], color=style["color"], linewidth=1.2)
    axes.plot(gap, height, fillstyle="none" if point.diverged else "full", **style)
    if point.note:
        on_the_left = gap > 1  # Where there is room
        axes.annotate(
            point.note,
            (gap, height),
            xytext=(-7 if on_the_left else 7, 0),
            textcoords="offset points",
            horizontalalignment="right" if on_the_left else "left",
            verticalalignment="center",
            color=style["color"],
            fontsize="small",
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5},
        )
