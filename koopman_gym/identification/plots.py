"""A model's predictions over the measurements."""

import numpy as np
from matplotlib.figure import Figure

from koopman_gym.identification.identify import FOLDS
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.model import Model

_WINDOWS, _STATES_SHOWN = 6, 6


def prediction_figure(model: Model, data: Measurements) -> Figure:
    """Several predictions, each as long as that of the held-out error, side by side."""
    part, history, n = (
        data.split(FOLDS - 1, FOLDS)[1],
        model.history,
        min(len(model.states), _STATES_SHOWN),
    )
    horizon = max(1, min(model.held_out.steps, part.episode_lengths.max() - history + 1))
    firsts = part.runs(history - 1 + horizon)
    rows = firsts[np.linspace(0, len(firsts) - 1, _WINDOWS).astype(int), None] + np.arange(
        history + horizon
    )
    predicted = model.predict_batch(part.states[rows[:, :history]], part.inputs[rows[:, :-1]])
    figure = Figure(figsize=(13, 1.4 + 2 * n), layout="constrained")
    grid = figure.subplots(n, _WINDOWS, sharex=True, sharey="row", squeeze=False)
    times = model.dt * np.arange(horizon + 1)
    for i, panels in enumerate(grid):
        measured = part.states[rows[:, history - 1 :], i]
        for axes, seen, guess in zip(panels, measured, predicted[:, :, i], strict=True):
            axes.plot(times, seen, ".-", color="0.6", label="measured")
            axes.plot(
                times, np.clip([seen[0], *guess], -1e30, 1e30), color="#d62728", label="predicted"
            )
        margin = 0.2 * np.ptp(measured) or 1.0
        panels[0].set(
            ylabel=model.states[i], ylim=(measured.min() - margin, measured.max() + margin)
        )
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right upper")
    figure.supxlabel("time since the last sample that the model saw")
    figure.suptitle(f"{model.method}, fitted to all the data. {model.held_out}")
    return figure
