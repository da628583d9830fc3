"""Which panels an episode's picture has."""

import numpy as np
import pytest
from units import PLANTS, plant

from koopman_gym import evaluate, load_system
from koopman_gym.plots.episodes import trajectory_figure


def panels(system):
    episode = evaluate(system, "lqr", 1, optimum=False, trajectories=True).trajectories[0]
    figure = trajectory_figure(system, {"lqr": episode}, None, "")
    return {axes.get_title(): axes for axes in figure.axes}, episode


def marked(axes):
    """The edges of the shaded bands that are in view."""
    (low, high), bands = axes.get_ylim(), axes.patches
    return sorted(band.get_y() for band in bands if low < band.get_y() < high)


def test_each_state_and_input_has_its_own_panel_with_its_ends():
    shown, episode = panels(plant("motor", start={"w": (100, 100)}))
    names = [title.partition(" (")[0] for title in shown]
    assert names == ["Phase plane", "id", "iq", "w", "input vd", "input vq", "Running cost"]
    assert np.array_equal(shown["w"].lines[0].get_ydata(), episode.states[:, 2])
    (vq,), (iq,) = ([shown[t] for t in shown if t.startswith(name)] for name in ("input vq", "iq"))
    assert np.array_equal(vq.lines[0].get_ydata(), episode.inputs[:, 1])
    assert 28 in marked(vq) and 12 in marked(iq)


def test_delays_are_left_out_and_terms_are_drawn():
    shown, episode = panels(plant("wood-berry"))
    names = [title.partition(" (")[0] for title in shown]
    assert names[:-1] == [
        "g11",
        "g12",
        "g21",
        "g22",
        "term top",
        "term bottom",
        "input L",
        "input S",
    ]
    assert shown["term top"].lines[0].get_ydata() == pytest.approx(episode.states[:-1, :2].sum(1))
    shown, _ = panels(load_system(PLANTS.parent / "stored/observed-2.toml"))
    assert len(shown) == 3


def test_a_far_limit_is_named_and_a_reading_has_a_panel():
    sensors = {"x1": 0.01, "sum": {"reads": "x1 + x2", "noise": 0.01}}
    shown, episode = panels(load_system("Duffing", limits=1e6, sensors=sensors))
    assert not marked(shown["input u (limits -1e+06, 1e+06)"])
    assert np.array_equal(shown["reading sum"].lines[0].get_ydata(), episode.readings[:, 1])
