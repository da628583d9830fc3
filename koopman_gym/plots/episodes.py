"""Each agent's episode from one start, beside the optimum's.

Up to three states get the paper's three panels: phase plane, states and running cost. Up to twelve
get a panel each, and more than that a picture of the field for each agent. One more panel may
show where each agent loses its regret.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from koopman_gym.plots.style import OPTIMUM_COLOUR, agent_colours, plain
from koopman_gym.rendering.phase_plane import broken_at_wraps, draw_backdrop
from koopman_gym.rendering.scenes import MOST_NAMED_STATES
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_OPTIMUM_STYLE = {"color": OPTIMUM_COLOUR, "linewidth": 6, "alpha": 0.7, "zorder": 1}
_MOST_IN_ONE_PANEL = 3
_MOST_INPUT_PANELS = 4
_START_ENTRIES_SHOWN = 6
_COLUMNS = _ROWS = 4  # Of panels. Past both, the rows get longer.
_RUNAWAY = 20.0  # Times the least cost. Such an episode would flatten the others' curves.


class _Curve(NamedTuple):
    name: str
    episode: Trajectory
    style: dict[str, Any]
    times: Array


class Section(NamedTuple):
    """A further band of the figure, so many inches high."""

    height: float
    draw: Callable[[SubFigure], None]


_Part = Figure | SubFigure
_Canvas = Callable[[float, float], _Part]  # From a width and a height


def trajectory_figure(
    system: System,
    episodes: Mapping[str, Trajectory],
    optimum: Trajectory | None,
    kind: str,
    stride: int = 1,
    colours: Mapping[str, str] | None = None,
    regrets: Mapping[str, tuple[Array, Array]] | None = None,
    below: Sequence[Section] = (),
) -> Figure:
    """Each row of a trajectory stands for `stride` steps. A regret is steps and values."""
    colours = colours or agent_colours(episodes)
    styled: list[tuple[str, Trajectory, dict[str, Any]]] = [
        (
            name,
            episode,
            {"color": colours[name], "linestyle": "--" if name.lower() == "kooc" else "-"},
        )
        for name, episode in episodes.items()
    ]
    if optimum is not None:
        styled.insert(0, (f"{kind} optimum", optimum, _OPTIMUM_STYLE))
    curves = [
        _Curve(*one, stride * system.dt * np.arange(len(one[1].states), dtype=float))
        for one in styled
    ]
    kept = curves[0].episode.states.shape[1] if curves else 0  # A study keeps the first three.
    if kept <= _MOST_IN_ONE_PANEL:
        layout = _three_panels
    else:
        layout = _panel_a_state if system.n <= MOST_NAMED_STATES else _fields
    whole = Figure(layout="constrained")
    canvas = functools.partial(_top_of, whole, below)
    figure, (running, *further) = layout(canvas, system, curves, 1 + bool(regrets))
    _draw_running_costs(running, curves)
    if regrets:
        _draw_regrets(further[0], system, curves, regrets)
    if len(curves) > 3 or kept > _MOST_IN_ONE_PANEL:
        figure.legend(
            *running.get_legend_handles_labels(), loc="outside right center", frameon=False
        )
    elif curves:
        running.set_ylim(top=1.3 * running.get_ylim()[1])  # Room for the legend.
        running.legend(loc="upper right")
    if curves:
        start = curves[0].episode.states[0]
        entries = [f"{value:.4g}" for value in start[:_START_ENTRIES_SHOWN]]
        shown = ", ".join(entries + ["..."] * (system.n > len(entries)))
        figure.suptitle(f"{plain(system.name)} from ({shown})")
    return whole


def _top_of(whole: Figure, below: Sequence[Section], width: float, height: float) -> _Part:
    heights = [height, *(section.height for section in below)]
    whole.set_size_inches(width, sum(heights))
    if not below:
        return whole
    top, *others = whole.subfigures(len(heights), height_ratios=heights, squeeze=False).ravel()
    for section, part in zip(below, others, strict=True):
        section.draw(part)
    return cast(SubFigure, top)


def _framed(curves: list[_Curve]) -> list[_Curve]:
    """Those that the view is fitted to."""
    finished = [curve for curve in curves if not curve.episode.diverged]
    least = min((curve.episode.cost for curve in finished), default=0.0)
    return [curve for curve in finished if curve.episode.cost <= _RUNAWAY * least] or curves


def _framed_states(curves: list[_Curve]) -> Array | None:
    """None if the view may as well hold everything."""
    framed = _framed(curves)
    return np.vstack([c.episode.states for c in framed]) if len(framed) < len(curves) else None


def _around(values: Array) -> tuple[float, float]:
    margin = 0.4 * np.ptp(values) or 1.0
    return values.min() - margin, values.max() + margin


def _draw_running_costs(axes: Axes, curves: list[_Curve]) -> None:
    for name, episode, style, times in curves:
        # The crash cost would flatten every other curve.
        total = np.cumsum([0, *episode.costs[: len(episode.costs) - episode.diverged]])
        outcome = "diverged" if episode.diverged else f"J = {episode.cost:.6g}"
        axes.plot(times[: len(total)], total, **style, label=f"{plain(name)}: {outcome}")
        if episode.diverged:
            axes.plot(times[len(total) - 1], total[-1], "x", color=style["color"], markersize=9)
    if len(framed := _framed(curves)) < len(curves):
        axes.set_ylim(0, 2 * max(curve.episode.cost for curve in framed) or 1.0)
    axes.set(title="Running cost", xlabel="t", ylabel="J")


def _draw_regrets(
    axes: Axes, system: System, curves: list[_Curve], regrets: Mapping[str, tuple[Array, Array]]
) -> None:
    for name, _, style, _ in curves:
        if name in regrets:
            steps, regret = regrets[name]
            axes.plot(steps * system.dt, regret, **style)
    framed = [regrets[curve.name][1] for curve in _framed(curves) if curve.name in regrets]
    if 0 < len(framed) < len(regrets):
        least_cost = min(curve.episode.cost for curve in curves)
        axes.set_ylim(_around(np.nan_to_num(np.hstack([*framed, 0.1 * least_cost]))))
    taker = "informed optimum" if system.is_hidden else "optimum"
    axes.set(title="Regret lost so far", xlabel="t", ylabel=f"if the {taker} took over at t")


def _three_panels(
    canvas: _Canvas, system: System, curves: list[_Curve], spare: int
) -> tuple[_Part, list[Axes]]:
    """Like the other layouts, it returns `spare` empty panels."""
    figure = canvas(10 + 3 * spare, 4.4)
    phase, states, *rest = figure.subplots(1, 2 + spare)
    marks = {"marker": "."} if system.discrete else {}
    for _, episode, style, times in curves:
        rows = broken_at_wraps(system, episode.states, times)
        states.plot(rows[:, -1], rows[:, :-1], **style)
        if system.n > 1:
            phase.plot(*rows[:, :2].T, **style, **marks)
        else:
            phase.plot(episode.states[:-1, 0], episode.inputs[:, :1].sum(axis=1), **style, **marks)
    if (points := _framed_states(curves)) is not None:
        states.set_ylim(_around(points))
        phase.set_xlim(_around(points[:, 0]))
        if system.n > 1:
            phase.set_ylim(_around(points[:, 1]))
    if curves:
        _label_states(system, _framed(curves)[-1], states)
    if system.n > 1:
        for curve in curves[:1]:
            phase.plot(*curve.episode.states[0, :2], "o", color="0.3", label="start")
        phase.set(title="Phase plane", xlim=phase.get_xlim(), ylim=phase.get_ylim())
        draw_backdrop(phase, system)
        phase.legend()
    else:
        phase.set(
            title="Input against state", xlabel=system.states[0], ylabel="".join(system.inputs[:1])
        )
    states.set(title="States", xlabel="t")
    return figure, rest


def _label_states(system: System, curve: _Curve, axes: Axes) -> None:
    """Name each state where it is far from the target, and so from the other curves."""
    for name, values, target in zip(
        system.states, curve.episode.states.T, system.target, strict=False
    ):
        k = int(np.argmax(np.abs(values - target)))
        point = (curve.times[k], values[k])
        axes.annotate(name, point, xytext=(10, 0), textcoords="offset points", va="center")


def _grid(canvas: _Canvas, count: int, height: float) -> tuple[_Part, list[Axes]]:
    rows = min(math.ceil(count / _COLUMNS), _ROWS)
    columns = math.ceil(count / rows)
    figure = canvas(14, height * rows + 0.4)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _panel_a_state(
    canvas: _Canvas, system: System, curves: list[_Curve], spare: int
) -> tuple[_Part, list[Axes]]:
    inputs = system.inputs[:_MOST_INPUT_PANELS]
    figure, panels = _grid(canvas, system.n + len(inputs) + spare, height=2.4)
    points = _framed_states(curves)
    for i, (name, axes) in enumerate(zip(system.states, panels, strict=False)):
        for _, episode, style, times in curves:
            rows = broken_at_wraps(system, episode.states, times)
            axes.plot(rows[:, -1], rows[:, i], **style)
        if not system.references[i]:
            axes.axhline(system.target[i], color="0.6", linestyle=":", zorder=0)
        if points is not None:
            axes.set_ylim(_around(points[:, i]))
        axes.set(title=plain(name), xlabel="t")
    for j, (name, axes) in enumerate(zip(inputs, panels[system.n :], strict=False)):
        for _, episode, style, times in curves:
            axes.step(times[: len(episode.inputs)], episode.inputs[:, j], where="post", **style)
        axes.set(title=f"input {name}", xlabel="t")
    return figure, panels[-spare:]


def _fields(
    canvas: _Canvas, system: System, curves: list[_Curve], spare: int
) -> tuple[_Part, list[Axes]]:
    figure, panels = _grid(canvas, len(curves) + spare, height=3.8)
    # States in unlike units share a colour bar only as multiples of their scales.
    errors = {c.name: (c.episode.states - system.target) / system.scales.states for c in curves}
    largest = max(np.abs(errors[curve.name]).max() for curve in _framed(curves)) or 1.0
    named = np.linspace(0, system.n - 1, 5).round().astype(int)
    for curve, axes in zip(curves, panels, strict=False):
        image = axes.pcolormesh(
            curve.times,
            range(system.n),
            errors[curve.name].T,
            cmap="RdBu_r",
            vmin=-largest,
            vmax=largest,
        )
        axes.set(title=plain(curve.name), xlabel="t", xlim=(0, system.dt * system.steps))
        axes.set_yticks(named, [system.states[i] for i in named])
    figure.colorbar(image, ax=panels[len(curves) - 1], label="error / farthest start")
    return figure, panels[-spare:]
