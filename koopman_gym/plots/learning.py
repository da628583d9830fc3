"""Learning curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from koopman_gym.plots.style import agent_colours, gap_axis, plain

_WORST_SHOWN = 100.0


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
