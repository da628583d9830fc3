"""What all figures share."""

import itertools
from collections.abc import Iterable
from pathlib import Path

from matplotlib.axis import Axis
from matplotlib.backend_bases import FigureCanvasBase

from koopman_gym.errors import InputError, unknown

OPTIMUM_COLOUR = "#f4b942"

_PAPER_COLOURS = {"lqr": "black", "kooc": "#d62728"}
_COLOURS = (
    "#1f77b4",
    "#ff7f0e",
    "#9467bd",
    "#2ca02c",
    "#17becf",
    "#e377c2",
    "#8c564b",
    "#7f7f7f",
    "#bcbd22",
    "#393b79",
    "#00796b",
    "#ad494a",
)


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


def check_plot_path(path: Path) -> None:
    """Refuse before the work, not after it."""
    formats = FigureCanvasBase.get_supported_filetypes().keys() - {"pgf", "raw", "rgba"}
    if path.suffix[1:].lower() not in formats:
        raise InputError(f"{path}: {unknown('picture format', path.suffix[1:], sorted(formats))}")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    path.parent.mkdir(parents=True, exist_ok=True)
