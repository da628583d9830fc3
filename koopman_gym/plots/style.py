"""What all figures share, and the learning curve."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from koopman_gym.errors import InputError, unknown

OPTIMUM_COLOUR = "#f4b942"

_PAPER_COLOURS = {"lqr": "black", "kooc": "#d62728"}
_COLOURS = ("#1f77b4", "#ff7f0e", "#9467bd", "#2ca02c", "#17becf", "#e377c2", "#8c564b", "#7f7f7f")
_WORST_SHOWN = 100.0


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
