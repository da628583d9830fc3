"""One episode of each agent beside the optimum's, as a GIF."""

import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from koopman_gym.errors import InputError
from koopman_gym.files.atomic import write_atomically
from koopman_gym.plots.style import OPTIMUM_COLOUR, agent_colours, check_plot_path, plain
from koopman_gym.rendering.scenes import Panel, scenes_of
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System

_MOST_FRAMES = 160
_FRAME_MILLISECONDS = 50
_PAUSE_MILLISECONDS = 1500  # On the last frame
_COLUMNS = 3
_PANEL_INCHES = 3.8


def check_animation_path(path: Path) -> None:
    if path.suffix.lower() != ".gif":
        raise InputError(f"{path}: an animation is a GIF. Name a file that ends in .gif.")
    check_plot_path(path.with_suffix(".png"))


def save_animation(
    path: Path, system: System, episodes: Mapping[str, Trajectory], optimum: Trajectory | None
) -> None:
    colours = agent_colours(episodes)
    shown = [(name, episode, colours[name]) for name, episode in episodes.items()]
    if optimum is not None:
        shown.insert(0, ("optimum", optimum, OPTIMUM_COLOUR))
    if not shown:
        raise InputError("There is no episode to animate. Name an agent that can be scored.")
    figure, panels = _stage(system, shown)
    canvas: Any = FigureCanvasAgg(figure)
    clock = figure.text(0.01, 0.98, "", va="top")
    labels = [p.axes.text(0.03, 0.97, "", va="top", transform=p.axes.transAxes) for p in panels]
    canvas.draw()
    backdrop, frames = canvas.copy_from_bbox(figure.bbox), []
    for step in np.unique(np.linspace(0, system.steps, _MOST_FRAMES).round().astype(int)).tolist():
        canvas.restore_region(backdrop)
        clock.set_text(f"t = {step * system.dt:.4g}")
        for (_, episode, _), panel, label in zip(shown, panels, labels, strict=True):
            panel.show(episode.states[: step + 1])
            has_crashed = episode.diverged and step >= len(episode.costs)
            label.set_text("diverged" if has_crashed else f"J = {episode.costs[:step].sum():.5g}")
        for artist in (clock, *labels, *(line for panel in panels for line in panel.lines)):
            figure.draw_artist(artist)
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
        frames.append(picture.quantize(64, Image.Quantize.FASTOCTREE))
    durations = [_FRAME_MILLISECONDS] * (len(frames) - 1) + [_PAUSE_MILLISECONDS]
    gif = io.BytesIO()
    frames[0].save(gif, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0)
    write_atomically(path, gif.getvalue())


def _stage(system: System, shown: list[tuple[str, Trajectory, str]]) -> tuple[Figure, list[Panel]]:
    """A panel for each episode, all with the same view."""
    columns = min(len(shown), _COLUMNS)
    rows = math.ceil(len(shown) / columns)
    size = (_PANEL_INCHES * columns, _PANEL_INCHES * rows + 0.3)
    figure = Figure(figsize=size, dpi=80, layout="constrained")
    figure.suptitle(plain(system.name))
    cheapest = min(episode.cost for _, episode, _ in shown)
    # A runaway would shrink the others to a dot.
    framed = np.vstack([episode.states for _, episode, _ in shown if episode.cost <= 10 * cheapest])
    scene, panels = scenes_of(system)[0], []
    for index, (name, _, colour) in enumerate(shown, start=1):
        panels.append(Panel(figure.add_subplot(rows, columns, index), scene, framed, colour))
        panels[-1].axes.set_title(plain(name))
    return figure, panels
