"""Learning curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from koopman_gym.evaluation.units import RESOLUTION
from koopman_gym.plots.style import agent_colours, gap_axis, plain
from koopman_gym.values import Array

Curve = Sequence[Mapping[str, Any]]

_WORST_SHOWN = 100.0


def learning_figure(
    curves: Mapping[str, Sequence[Curve]],
    title: str,
    colours: Mapping[str, str] | None = None,
    quantity: str = "gap on validation starts",
) -> Figure:
    """The gap against environment steps: for each agent its seeds' curves, and their median."""
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    axes = figure.subplots()
    for agent, seeds in curves.items():
        colour = (colours or agent_colours(curves))[agent]
        for steps, gaps in map(_points, seeds):
            axes.plot(steps, gaps, ".-", color=colour, linewidth=0.6, markersize=3, alpha=0.35)
        axes.plot(*median_curve(seeds), "o-", color=colour, markersize=4, label=plain(agent))
    axes.set(xscale="log", yscale="log", xlabel="environment steps", ylabel=f"{quantity}, clipped")
    axes.set_title(f"{plain(title)}: learning")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    gap_axis(axes.yaxis)
    axes.grid(color="0.9")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def median_curve(seeds: Sequence[Curve]) -> tuple[Array, Array]:
    """Steps and gaps. Seeds may have their checkpoints at other counts, and more or fewer."""
    points = [_points(curve) for curve in seeds]
    if len({len(steps) for steps, _ in points}) == 1:
        steps, gaps = np.median(points, axis=0)
        return steps, gaps
    steps = max((steps for steps, _ in points), key=len)
    return steps, np.exp(np.median([np.interp(steps, s, np.log(g)) for s, g in points], axis=0))


def _points(curve: Curve) -> tuple[Array, Array]:
    steps, gaps = (np.array([point[key] for point in curve], float) for key in ("samples", "gap"))
    return np.maximum(steps, 1), np.clip(gaps, RESOLUTION, _WORST_SHOWN)
