"""Each agent's episode from one start, beside the optimum's.

Each signal has a panel of its own, beside the running cost and where each agent loses its regret.
Up to three states also get the phase plane, and very many a picture of the field for each agent.
The paper's figure has all its states in one panel.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from koopman_gym.plots.signals import Signal, is_delay, selection
from koopman_gym.plots.style import OPTIMUM_COLOUR, agent_colours, plain
from koopman_gym.rendering.phase_plane import broken_at_wraps, draw_backdrop
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_OPTIMUM_STYLE = {"color": OPTIMUM_COLOUR, "linewidth": 6, "alpha": 0.7, "zorder": 1}
_END_STYLE: dict[str, Any] = {
    "facecolor": "0.92",
    "edgecolor": "0.55",
    "hatch": "////",
    "zorder": 0,
}
_END_IN_VIEW = 2.0  # Times the range of a signal. A farther limit or bound would flatten it.
_MOST_IN_A_PLANE = 3  # States
_START_ENTRIES_SHOWN = 6
_COLUMNS = 4  # Of panels
_ROW_HEIGHTS = (3.0, 2.4)  # Inches: of up to two rows, and of more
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
    as_in_paper: bool = False,
) -> Figure:
    """Each row of a trajectory stands for `stride` steps. A regret is steps and values.

    `as_in_paper` gives three panels, which need only a trajectory's first three states.
    """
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
    layout = _three_panels if as_in_paper else _panel_a_signal
    whole = Figure(layout="constrained")
    canvas = functools.partial(_top_of, whole, below)
    figure, (running, *further) = layout(canvas, system, curves, 1 + bool(regrets))
    _draw_running_costs(running, curves)
    if regrets:
        _draw_regrets(further[0], system, curves, regrets)
    if len(curves) > 3 or not as_in_paper:
        if not as_in_paper:
            running.fill_between([], [], label="past a limit or bound", **_END_STYLE)
        handles = running.get_legend_handles_labels()
        figure.legend(*handles, loc="outside right center", frameon=False)
    elif curves:
        running.set_ylim(top=1.3 * running.get_ylim()[1])  # Room for the legend.
        running.legend(loc="upper right")
    if curves:
        first = curves[0].episode.states[0, : system.n]
        start = [value for i, value in enumerate(first) if not is_delay(system, i)]
        entries = [f"{value:.4g}" for value in start[:_START_ENTRIES_SHOWN]]
        shown = ", ".join(entries + ["..."] * (len(start) > len(entries) or len(first) < system.n))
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
    """Like the other layout, it returns `spare` empty panels."""
    figure = canvas(10 + 3 * spare, 4.4)
    phase, states, *rest = figure.subplots(1, 2 + spare)
    for _, episode, style, times in curves:
        rows = broken_at_wraps(system, episode.states, times)
        states.plot(rows[:, -1], rows[:, :-1], **style)
    if (points := _framed_states(curves)) is not None:
        states.set_ylim(_around(points))
    if curves:
        _label_states(system, _framed(curves)[-1], states)
    states.set(title="States", xlabel="t")
    _draw_phase_plane(phase, system, curves)
    return figure, rest


def _draw_phase_plane(axes: Axes, system: System, curves: list[_Curve]) -> None:
    """Of the first two states; or with one, the first input against it."""
    marks: dict[str, Any] = {"marker": "."} if system.discrete else {}
    for _, episode, style, _ in curves:
        if system.n > 1:
            axes.plot(*broken_at_wraps(system, episode.states)[:, :2].T, **style, **marks)
        else:
            axes.plot(episode.states[:-1, 0], episode.inputs[:, :1].sum(axis=1), **style, **marks)
    if (points := _framed_states(curves)) is not None:
        axes.set_xlim(_around(points[:, 0]))
        if system.n > 1:
            axes.set_ylim(_around(points[:, 1]))
    if system.n == 1:
        axes.set(title="Input against state", xlabel=system.states[0])
        axes.set(ylabel="".join(system.inputs[:1]))
        return
    for curve in curves[:1]:
        axes.plot(*curve.episode.states[0, :2], "o", color="0.3", label="start")
    axes.set(title="Phase plane", xlim=axes.get_xlim(), ylim=axes.get_ylim())
    draw_backdrop(axes, system)
    axes.legend(fontsize="small")


def _label_states(system: System, curve: _Curve, axes: Axes) -> None:
    """Name each state where it is far from the target, and so from the other curves."""
    for name, values, target in zip(
        system.states, curve.episode.states.T, system.target, strict=False
    ):
        k = int(np.argmax(np.abs(values - target)))
        point = (curve.times[k], values[k])
        axes.annotate(name, point, xytext=(10, 0), textcoords="offset points", va="center")


def _grid(canvas: _Canvas, count: int) -> tuple[_Part, list[Axes]]:
    rows = math.ceil(count / _COLUMNS)
    columns = math.ceil(count / rows)
    figure = canvas(14, _ROW_HEIGHTS[rows > 2] * rows + 0.4)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _panel_a_signal(
    canvas: _Canvas, system: System, curves: list[_Curve], spare: int
) -> tuple[_Part, list[Axes]]:
    signals, field, omitted = selection(system)
    has_plane = system.n <= _MOST_IN_A_PLANE and not (system.n > 1 and is_delay(system, 1))
    first = len(curves) if field else int(has_plane)
    figure, panels = _grid(canvas, first + len(signals) + spare)
    if field and curves:
        _draw_fields(figure, panels[:first], system, curves, field)
    elif has_plane:
        _draw_phase_plane(panels[0], system, curves)
    for signal, axes in zip(signals, panels[first:], strict=False):
        _draw_signal(axes, signal, curves)
    if omitted:
        figure.supxlabel(f"{omitted} more signals are left out.", fontsize="medium")
    return figure, panels[-spare:]


def _draw_signal(axes: Axes, signal: Signal, curves: list[_Curve]) -> None:
    in_view, framed = [np.array([signal.target])], [curve.name for curve in _framed(curves)]
    for name, episode, style, times in curves:
        drawn = []
        if (values := signal.values(episode)) is not None:
            jumps = np.flatnonzero(signal.is_angle & (np.abs(np.diff(values)) > np.pi)) + 1
            line = (np.insert(part, jumps, np.nan) for part in (times[: len(values)], values))
            axes.plot(*line, drawstyle="steps-post" if signal.kind == "input" else None, **style)
            drawn.append(values)
        if signal.sensor is not None and episode.readings is not None:
            drawn.append(episode.readings[:, signal.sensor])
            alpha = 1.0 if values is None else 0.3
            axes.plot(times, drawn[-1], ".", color=style["color"], markersize=2, alpha=alpha)
        in_view += drawn if name in framed else []
    axes.axhline(signal.target, color="0.6", linestyle=":", zorder=0)
    beyond = _mark_ends(axes, signal, np.concatenate(in_view))
    kind = "" if signal.kind == "state" else f"{signal.kind} "
    axes.set(title=f"{kind}{plain(signal.name)}{beyond}", xlabel="t")


def _mark_ends(axes: Axes, signal: Signal, values: Array) -> str:
    """Fits the view to the values, and to the ends that are near them. It names the others."""
    values = values[np.isfinite(values)]
    if not len(values):
        return ""
    low, high = values.min(), values.max()
    reach = _END_IN_VIEW * (high - low) or math.inf
    near = [end for end in signal.ends if low - reach <= end <= high + reach]
    far = [f"{end:g}" for end in signal.ends if not (end in near or math.isnan(end))]
    low, high = min([low, *near]), max([high, *near])
    if high > low:
        for end, side in zip(signal.ends, (-1, 1), strict=True):
            if end in near:
                axes.axhspan(end, end + side * (high - low), **_END_STYLE)
        axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))
    word = "limit" if signal.kind == "input" else "bound"
    return f" ({word}{'s' * (len(far) > 1)} {', '.join(far)})" if far else ""


def _draw_fields(
    figure: _Part, panels: list[Axes], system: System, curves: list[_Curve], states: list[int]
) -> None:
    # States in unlike units share a colour bar only as multiples of their scales.
    target, sizes = system.target[states], system.scales.states[states]
    errors = {c.name: (c.episode.states[:, states] - target) / sizes for c in curves}
    largest = max(np.abs(errors[curve.name]).max() for curve in _framed(curves)) or 1.0
    named = np.linspace(0, len(states) - 1, 5).round().astype(int)
    for curve, axes in zip(curves, panels, strict=True):
        image = axes.pcolormesh(
            curve.times,
            range(len(states)),
            errors[curve.name].T,
            cmap="RdBu_r",
            vmin=-largest,
            vmax=largest,
        )
        axes.set(title=plain(curve.name), xlabel="t", xlim=(0, system.dt * system.steps))
        axes.set_yticks(named, [system.states[states[i]] for i in named])
    figure.colorbar(image, ax=panels[-1], label="error / farthest start")
