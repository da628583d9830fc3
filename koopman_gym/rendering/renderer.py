"""Frames of an episode, as arrays or in a window."""

import logging
import time
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from koopman_gym.rendering.scenes import Panel, scenes_of
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_FIGURE: dict[str, Any] = {"figsize": (4.8, 4.8), "dpi": 100}
_FRAME_SECONDS = 1 / 30
_PLACES = {
    1: [(0.16, 0.11, 0.8, 0.81)],
    2: [(0.16, 0.42, 0.8, 0.5), (0.16, 0.1, 0.8, 0.25)],
}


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
        self._scenes = scenes_of(system)
        self._axes = [self._figure.add_axes(place) for place in _PLACES[len(self._scenes)]]
        self._figure.suptitle(system.name, parse_math=False)
        self._clock = self._figure.text(0.03, 0.955, "")
        self._panels: list[Panel] = []
        self._frames = 0
        self._next_frame = 0.0

    def draw(self, trail: Array) -> NDArray[np.uint8] | None:
        """Show the states (steps, n) of the episode so far."""
        if self._window and not self._on_screen:
            return None
        outgrown = not all(panel.holds(trail) for panel in self._panels)
        if outgrown or len(trail) < self._frames or not self._frames:
            self._frame_view(trail)
        self._frames = len(trail)
        for panel in self._panels:
            panel.show(trail)
        self._clock.set_text(f"t = {self._system.dt * (len(trail) - 1):.4g}")
        canvas: Any = self._figure.canvas
        if self._window:
            canvas.draw_idle()
            canvas.start_event_loop(max(self._next_frame - time.monotonic(), 1e-3))
            self._next_frame = time.monotonic() + _FRAME_SECONDS
            return None
        canvas.restore_region(self._backdrop)
        for artist in (self._clock, *(line for panel in self._panels for line in panel.lines)):
            self._figure.draw_artist(artist)
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def close(self) -> None:
        if self._window:
            import matplotlib.pyplot as plt

            plt.close(self._figure)

    def _frame_view(self, trail: Array) -> None:
        pairs = zip(self._axes, self._scenes, strict=True)
        self._panels = [Panel(axes, scene, trail) for axes, scene in pairs]
        self._clock.set_text("")
        if not self._window:
            canvas: Any = self._figure.canvas
            canvas.draw()
            self._backdrop = canvas.copy_from_bbox(self._figure.bbox)
