"""Each agent's gap over the starting states of a two-state system."""

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from koopman_gym.errors import InputError
from koopman_gym.evaluation.comparison import Entrant, compare
from koopman_gym.evaluation.statistics import ratio_gap
from koopman_gym.plots.style import gap_axis, plain
from koopman_gym.systems.lookup import system_of
from koopman_gym.values import whole_number

_FLOOR = 1e-5  # Of the colour scale; a smaller gap is integration error.
_CEILING = 10.0  # A crash's gap would otherwise take up the whole scale.
_COLUMNS = 5


def gap_map(
    env: object, agents: Sequence[str] | Mapping[str, object], resolution: int = 14, seed: int = 0
) -> Figure:
    """A panel an agent, from a grid of starts. `agents` is names, or a dict of any agents."""
    system = system_of(env)
    if system.n != 2 or not np.diff(system.start).all():
        raise InputError(
            f"A gap map needs two states, each with a range of starts; {system.name} has "
            f"{system.n}."
        )
    names = [agents] if isinstance(agents, str) else agents
    named = dict(names) if isinstance(names, Mapping) else {name: name for name in names}
    count = whole_number(len(named), "The number of agents")
    side = whole_number(resolution, "resolution", 2, 1000)
    edges = np.linspace(system.start[:, 0], system.start[:, 1], side + 1).T
    starts = np.stack(np.meshgrid(*(edges[:, 1:] + edges[:, :-1]) / 2), axis=-1).reshape(-1, 2)
    entrants = {name: Entrant(agent, {}) for name, agent in named.items()}
    comparison = compare(env, entrants, starts, seed)
    for note in comparison.caveats():
        warnings.warn(note, RuntimeWarning, stacklevel=2)

    columns, rows = min(count, _COLUMNS), math.ceil(count / _COLUMNS)
    figure = Figure(figsize=(1.6 + 2.7 * columns, 0.7 + 2.8 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    shading = {
        "norm": LogNorm(_FLOOR, _CEILING),
        "cmap": colormaps["viridis"].with_extremes(bad="0.9"),
    }
    for axes, (name, score) in zip(panels, comparison.results.items(), strict=False):
        gaps, title = np.full(len(starts), np.nan), plain(name)
        if isinstance(score, str):
            warnings.warn(f"{name}: {score}", stacklevel=2)
            title += ": not scored"
        else:
            gaps = ratio_gap(score.costs, score.optimal_costs)
            axes.plot(*starts[score.diverged].T, "x", color="#d62728")
            if score.diverged.any():
                title += " (x: diverged)"
        mesh = axes.pcolormesh(*edges, gaps.clip(_FLOOR, _CEILING).reshape(side, side), **shading)
        axes.set(title=title, xlabel=system.states[0], ylabel=system.states[1])
        axes.label_outer()
    for axes in panels[count:]:
        axes.remove()
    gap_axis(figure.colorbar(mesh, ax=panels[:count], extend="both", label="gap").ax.yaxis)
    figure.suptitle(
        f"{plain(system.name)}: gap to the {comparison.scorer.optimum.kind} optimum, by start"
    )
    return figure
