"""A model's predictions over the measurements."""

import numpy as np
from matplotlib.figure import Figure

from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.model import Model
from koopman_gym.identification.validation import Validator, longest_window

_MOST_WINDOWS = 6
_STATES_SHOWN = 6
_MARKED_STEPS = 200  # Up to so many, each sample gets a dot.


def prediction_figure(model: Model, data: Measurements) -> Figure:
    """Predictions from all through the log, each as long as those of the held-out error."""
    validator = Validator(data, model.held_out.steps, max(longest_window(data)[0], model.history))
    n = min(len(model.states), _STATES_SHOWN)
    rows = validator.windows(
        data, int(np.clip(len(data.steps) // validator.horizon, 1, _MOST_WINDOWS))
    )
    history, predicted = validator.forecast(model, data, rows)
    figure = Figure(figsize=(13, 1.4 + 2 * n), layout="constrained")
    grid = figure.subplots(n, len(rows), sharex=True, sharey="row", squeeze=False)
    times = model.dt * np.arange(predicted.shape[1] + 1)
    style = ".-" if len(times) <= _MARKED_STEPS else "-"
    for i, panels in enumerate(grid):
        measured = data.states[rows[:, history - 1 :], i]
        for axes, seen, guess in zip(panels, measured, predicted[:, :, i], strict=True):
            axes.plot(times, seen, style, color="0.6", linewidth=2.5, label="measured")
            axes.plot(times[1:], np.clip(guess, -1e30, 1e30), color="#d62728", label="predicted")
        margin = 0.2 * np.ptp(measured) or 1.0
        panels[0].set(
            ylabel=model.states[i], ylim=(measured.min() - margin, measured.max() + margin)
        )
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.supxlabel("time since the last sample that the model saw")
    figure.suptitle(f"{model.method}. {model.held_out}")
    return figure
