"""Frames of an episode: the state and its trail, in the phase plane or (one state) against time."""

import logging
import time
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from koopman_gym.envs.phase_plane import draw_backdrop
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_FIGURE: dict[str, Any] = {"figsize": (4.8, 4.8), "dpi": 100}
_FRAME_SECONDS = 1 / 30


class Renderer:
    def __init__(self, system: System, *, window: bool) -> None:
        self._system, self._window = system, window
        if window:
            import matplotlib.pyplot as plt

            self._figure = plt.figure(**_FIGURE)
        else:
            self._figure = Figure(**_FIGURE)
            FigureCanvasAgg(self._figure)
        self._on_screen = self._figure.canvas.required_interactive_framework is not None
        if self._on_screen:
            self._figure.show()
        elif window:
            logging.getLogger("koopman_gym").warning(
                "No window can be opened here. Use render_mode='rgb_array', or give matplotlib a "
                "display and a window toolkit (pip install PyQt6)."
            )
        self._axes = self._figure.add_axes((0.16, 0.11, 0.8, 0.81))
        self._view = np.zeros((2, 2))
        self._frames = 0
        self._next_frame = 0.0

    def draw(self, trail: Array) -> NDArray[np.uint8] | None:
        """Show the states (steps, n) of the episode so far."""
        if self._window and not self._on_screen:
            return None
        system = self._system
        times = system.dt * np.arange(len(trail))
        points = trail[:, :2] if system.n > 1 else np.column_stack([times, trail])
        outgrown = ((points < self._view[:, 0]) | (points > self._view[:, 1])).any()
        if outgrown or len(trail) < self._frames or not self._frames:
            self._frame_view(points)
        self._frames = len(trail)
        self._trail.set_data(*points.T)
        self._dot.set_data(*points[-1:].T)
        self._clock.set_text(f"t = {times[-1]:.4g}")
        canvas: Any = self._figure.canvas
        if self._window:
            canvas.draw_idle()
            canvas.start_event_loop(max(self._next_frame - time.monotonic(), 1e-3))
            self._next_frame = time.monotonic() + _FRAME_SECONDS
            return None
        canvas.restore_region(self._backdrop)
        for artist in (self._trail, self._dot, self._clock):
            self._axes.draw_artist(artist)
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def close(self) -> None:
        if self._window:
            import matplotlib.pyplot as plt

            plt.close(self._figure)

    def _frame_view(self, points: Array) -> None:
        """Redraw the backdrop, wide enough for the starts, the target and `points`."""
        system, axes = self._system, self._axes
        known = np.vstack([system.start.T, system.target])[:, :2]
        if system.n == 1:
            known = np.column_stack([[0, 0, system.dt * system.steps], known])
        low, high = np.vstack([known, points]).min(axis=0), np.vstack([known, points]).max(axis=0)
        margin = np.where(high > low, 0.15 * (high - low), 1.0)
        self._view = np.column_stack([low - margin, high + margin])
        axes.clear()
        axes.set(xlim=self._view[0], ylim=self._view[1])
        axes.set_title(system.name, parse_math=False)
        if system.n > 1:
            draw_backdrop(axes, system)
        else:
            axes.set(xlabel="t", ylabel=system.states[0])
            axes.axhline(system.target[0], color="0.3", linestyle=":", label="target")
        axes.legend(loc="lower right", fontsize="small")
        (self._trail,) = axes.plot([], [], ".-" if system.discrete else "-", color="C0")
        (self._dot,) = axes.plot([], [], "o", color="C3", markersize=9)
        self._clock = axes.text(0.03, 0.95, "", transform=axes.transAxes)
        if not self._window:
            canvas: Any = self._figure.canvas
            canvas.draw()
            self._backdrop = canvas.copy_from_bbox(self._figure.bbox)
