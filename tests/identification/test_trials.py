"""A verdict comes from the parts of a log that move, and the model returned is the best in hand."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from koopman_gym import identify
from koopman_gym.identification.edmd import fit as lifted_fit
from koopman_gym.identification.edmd import method as edmd
from koopman_gym.identification.narx.growth import OutputErrorFitter
from koopman_gym.identification.sindy.library import Combination
from koopman_gym.identification.sindy.method import Sindy

RNG = np.random.default_rng(8)
U = RNG.uniform(-1, 1, 30).repeat(20)
NOISE = RNG.normal(0, 0.002, 6000)
FIRST_ORDER = {"dmd": {}, "sindy": {"degree": 1}, "edmd": {"delays": 0, "degree": 1}}


def swing(u):
    """A lightly damped resonance, which no model of first order follows."""
    return lfilter([0, 0.05, 0.05], [1, -1.8, 0.9], u) + NOISE[: len(u)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "before"), [("dmd", 0), ("dmd", 5400), ("sindy", 0), ("edmd", 2700)]
)
def test_rest_does_not_flatter_a_bad_model(method, before):
    u = np.pad(U, (before, 5400 - before))
    y = swing(u)
    model = identify(y, u, 1, method, **FIRST_ORDER[method])
    moving = slice(before, before + len(U))
    misses = model.predict(y[moving][:1], U[:-1])[:, 0] - y[moving][1:]
    assert model.held_out.error == pytest.approx(np.sqrt(np.mean(misses**2)) / y.std(), rel=0.4)
    assert "The fit is poor" in model.notes[0]


@pytest.mark.slow
def test_a_few_episodes_that_move_among_many_at_rest():
    inputs = [U[:, None] * (i in (1, 2)) for i in range(15)]
    states = [swing(u[:, 0])[:, None] for u in inputs]
    assert identify(states, inputs, method="dmd").held_out.error > 0.5


def test_a_fault_that_only_the_beginning_shows():
    u = np.random.default_rng(9).uniform(-1, 1, 6000)
    u[:400] *= 4
    x = lfilter([0, 0.5], [1, -0.5], np.clip(u, -1, 1))
    linear = lfilter([0, 0.5], [1, -0.5], u)
    least = np.std(x - linear * (x @ linear) / (linear @ linear)) / x.std()
    assert identify(x, u, method="dmd").held_out.error > 0.7 * least


@pytest.mark.slow
def test_a_heavily_oversampled_swing_is_judged_over_a_period():
    model = identify(np.sin(np.arange(80_000) / 2400), method="dmd")
    assert model.held_out.steps > 12_000 and model.held_out.error > 1


def test_a_log_in_which_a_state_hardly_moves_supports_no_verdict():
    inputs = np.random.default_rng(10).uniform(-1, 1, (20, 60, 1))
    fast = lfilter([0, 0.5], [1, -0.5], inputs, axis=1)
    slow = np.linspace(-1, 1, 20)[:, None, None] + 0.02 * np.sin(np.arange(60) / 9)[:, None]
    model = identify(np.dstack([fast, slow]), inputs, method="dmd")
    assert model.held_out.error < 0.05
    assert any("cannot support a verdict" in note and "x2" in note for note in model.notes)


def spoiled(model):
    """With the wrong gain or time constant."""
    if model.method == "narx":
        return replace(model, map=model.map.with_weights(model.map.weights / 2))
    if model.method == "sindy":
        field = Combination(model.field.library, model.field.weights / 3)
        return replace(model, field=field)
    return replace(model, B=2 * model.B)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "owner", "name"),
    [
        ("dmd", lifted_fit, "fit_lifted"),
        ("edmd", edmd, "fit_lifted"),
        ("sindy", Sindy, "__call__"),
        ("narx", OutputErrorFitter, "__call__"),
    ],
)
def test_a_refit_that_goes_astray_is_not_returned(method, owner, name, monkeypatch):
    fit, astray = getattr(owner, name), []

    def astray_on_all_rows(*arguments):
        model = fit(*arguments)
        astray.append(model.samples == len(U))
        return spoiled(model) if astray[-1] else model

    monkeypatch.setattr(owner, name, astray_on_all_rows)
    x = lfilter([0, 0.1], [1, -0.9], U)
    options = FIRST_ORDER.get(method, {"degree": 1})
    model = identify(x + 3 * NOISE[: len(U)], U, 1, method, **options)
    assert any(astray) and model.samples == len(U) and model.held_out.error < 0.03
    assert model.predict(x[:50], U[:-1])[:, 0] == pytest.approx(x[50:], abs=0.03)


def test_a_multi_step_refit_that_does_harm_is_not_returned(monkeypatch):
    choose = edmd.Edmd._best_settings

    def with_a_refit(*arguments, **options):
        return [replace(choice, refit_steps=5) for choice in choose(*arguments, **options)]

    monkeypatch.setattr(edmd.Edmd, "_best_settings", with_a_refit)
    monkeypatch.setattr(lifted_fit, "refitted", lambda model, *_: spoiled(model))
    model = identify(lfilter([0, 0.1], [1, -0.9], U), U, method="edmd", delays=0, degree=1)
    assert model.equations["x1"]["u"] == pytest.approx(0.1)
