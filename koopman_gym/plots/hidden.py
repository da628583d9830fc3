"""Panels for a plant with sensors or drawn parameters: the estimate, and the gap by parameter."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from koopman_gym.estimation.estimator import estimated_names, estimates_along
from koopman_gym.evaluation.result import Evaluation
from koopman_gym.evaluation.statistics import ratio_gap
from koopman_gym.plots.episodes import Section
from koopman_gym.plots.signals import is_delay
from koopman_gym.plots.style import agent_colours, gap_axis, plain
from koopman_gym.systems.informed import informed_states, informed_system
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_COLUMNS, _MOST_PANELS = 4, 16
_BAND = 2.0  # Deviations
_FLOOR, _CEILING = 1e-4, 100.0  # Of the gaps that are told apart
_EPISODES_A_BIN, _MOST_BINS, _MOST_DOTS = 15, 10, 1000
_ESTIMATE, _READING = "#1f77b4", "0.55"


class _Signal(NamedTuple):
    """A row a step. `error` is the estimate's, the short way round for an angle."""

    name: str
    truth: Array
    error: Array
    deviation: Array | None = None
    reading_error: Array | None = None


def hidden_sections(system: System, scores: Mapping[str, Evaluation]) -> list[Section]:
    """Each score holds its first episode."""
    if not (system.is_hidden and scores):
        return []
    sections = [_estimate_section(system, scores)]
    if system.vary:
        sections.append(_parameter_section(system, scores))
    return [section for section in sections if section is not None]


def _estimate_section(system: System, scores: Mapping[str, Evaluation]) -> Section | None:
    """In the episode of the best agent that has an estimator, if any has."""
    name = min(scores, key=lambda k: ("estimator" not in scores[k].details, scores[k].mean_cost))
    signals = _signals(system, scores[name])
    if not signals:
        return None
    uses = "estimate" if "estimator" in scores[name].details else "episode, and an unused estimate"
    title = f"{plain(name)}'s {uses}, with a band of {_BAND:g} deviations{_left_out(len(signals))}"
    rows, columns = _shape(len(signals))

    def draw(figure: SubFigure) -> None:
        grid = figure.add_gridspec(2 * rows, columns, height_ratios=[2, 1] * rows)
        labelled: dict[str, Any] = {}
        for index, signal in enumerate(signals[:_MOST_PANELS]):
            row, column = divmod(index, columns)
            values = figure.add_subplot(grid[2 * row, column])
            errors = figure.add_subplot(grid[2 * row + 1, column], sharex=values)
            _draw_signal(values, errors, signal, system.dt)
            lines, labels = values.get_legend_handles_labels()
            labelled |= zip(labels, lines, strict=True)
        figure.legend(labelled.values(), labelled, loc="outside right center", frameon=False)
        figure.suptitle(title)

    return Section(0.4 + 3.0 * rows, draw)


def _signals(system: System, score: Evaluation) -> list[_Signal]:
    """What is neither read exactly nor a delay, and then the readings that are no plain state."""
    episode, sensors, n = score.trajectories[0], system.sensors, system.n
    informed, steps = informed_system(system), len(episode.costs) - episode.diverged
    if estimated_names(system) != informed.states:  # An observer with other loads than the draws
        return []
    drawn = np.array([values[0] for values in score.parameters.values()])
    truth = informed_states(episode.states, drawn)[: steps + 1]
    readings = (episode.states if episode.readings is None else episode.readings)[: steps + 1]
    adapt = score.details.get("adapt", True)
    means, deviations = estimates_along(system, readings, episode.inputs[:steps], adapt)
    errors, clean = informed.difference(means, truth), sensors.read(truth[:, :n], drawn)
    noise = dict(zip(sensors.shown, (readings - clean).T, strict=True))
    signals = [
        _Signal(name, truth[:, i], errors[:, i], deviations[:, i], noise.get(i))
        for i, name in enumerate(informed.states)
        if not (sensors.exactly_read[i] or (i < n and is_delay(system, i)))
    ]
    expected = sensors.read(truth[:, :n] + errors[:, :n], means[:, n:])
    for i in (i for i, shown in enumerate(sensors.shown) if shown is None):
        error, reading_error = expected[:, i] - clean[:, i], readings[:, i] - clean[:, i]
        signals.append(
            _Signal(f"sensor {sensors.names[i]}", clean[:, i], error, None, reading_error)
        )
    return signals


def _draw_signal(values: Axes, errors: Axes, signal: _Signal, dt: float) -> None:
    times = dt * np.arange(len(signal.truth))
    for axes, truth in ((values, signal.truth), (errors, 0 * signal.truth)):
        estimate = truth + signal.error
        if signal.reading_error is not None:
            dots = truth + signal.reading_error
            axes.plot(times, dots, ".", color=_READING, markersize=3, label="reading")
        if signal.deviation is not None:
            low, high = (estimate + side * _BAND * signal.deviation for side in (-1, 1))
            axes.fill_between(times, low, high, color=_ESTIMATE, alpha=0.25, linewidth=0)
        axes.plot(times, estimate, color=_ESTIMATE, linewidth=1.2, label="estimate")
        axes.plot(times, truth, color="black", linewidth=0.9, label="true")
    # The first steps' errors would flatten the rest.
    parts = (signal.error, signal.deviation, signal.reading_error)
    usual = max(np.nanquantile(np.abs(part), 0.85) for part in parts if part is not None)
    if usual > 0:
        errors.set_ylim(-4 * usual, 4 * usual)
    values.set(title=plain(signal.name))
    values.tick_params(labelbottom=False)
    errors.set(xlabel="t", ylabel="error")


def _parameter_section(system: System, scores: Mapping[str, Evaluation]) -> Section:
    names, colours = list(system.vary), agent_colours(scores)
    rows, columns = _shape(len(names))

    def draw(figure: SubFigure) -> None:
        panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
        for axes, parameter in zip(panels, names, strict=False):
            for agent, score in scores.items():
                _draw_gaps(axes, score.parameters[parameter], score, plain(agent), colours[agent])
            axes.axvline(system.parameters[parameter], color="0.6", linestyle=":", zorder=0)
            axes.set(xlabel=plain(parameter), yscale="log")
            gap_axis(axes.yaxis)
        for axes in panels[len(names) :]:
            axes.remove()
        panels[0].set(ylabel="gap")
        handles = panels[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside right center", frameon=False)
        figure.suptitle(
            f"Gap to the informed optimum against each drawn parameter{_left_out(len(names))}\n"
            "A dot is an episode, x a crash, and a line the median. The dotted value is nominal."
        )

    return Section(0.7 + 2.6 * rows, draw)


def _draw_gaps(axes: Axes, values: Array, score: Evaluation, label: str, colour: str) -> None:
    gaps = ratio_gap(score.costs, score.optimal_costs).clip(_FLOOR, _CEILING)
    shown = np.arange(len(values)) < _MOST_DOTS
    for marker, chosen in ((".", shown & ~score.diverged), ("x", shown & score.diverged)):
        axes.plot(values[chosen], gaps[chosen], marker, color=colour, alpha=0.4, markersize=5)
    solved = np.flatnonzero(~np.isnan(gaps))
    count = min(max(len(solved) // _EPISODES_A_BIN, 1), _MOST_BINS)
    bins = [rows for rows in np.array_split(solved[np.argsort(values[solved])], count) if len(rows)]
    medians = ([np.median(column[rows]) for rows in bins] for column in (values, gaps))
    axes.plot(*medians, "o-", color=colour, markersize=3, label=label)


def _shape(count: int) -> tuple[int, int]:
    rows = math.ceil(min(count, _MOST_PANELS) / _COLUMNS)
    return rows, math.ceil(min(count, _MOST_PANELS) / rows)


def _left_out(count: int) -> str:
    return f" (the first {_MOST_PANELS} of {count})" if count > _MOST_PANELS else ""
