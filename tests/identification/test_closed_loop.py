"""Logs with feedback in them, and logs that only seem to have it."""

import functools

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import lfilter

from koopman_gym import identify, make_agent
from koopman_gym.identification.feedthrough import find_timing
from koopman_gym.identification.measurements import Measurements
from koopman_gym.logs.arrays import episodes_from

# The rates of (position, speed, input), the gains of a PD controller, and the kicks to the speed
RIGS = {
    "pendulum": ([[0, 1, 0], [40, -0.5, 12], [0, 0, 0]], [8, 0.9], 0.02),
    "beam": ([[0, 1, 0], [0, 0, 30], [0, 0, 0]], [1.5, 0.35], 0.02),
}
DT = 0.02


def step(name, x, u, rng):
    rates, _, kick = RIGS[name]
    return expm(DT * np.array(rates))[:2] @ [*x, u] + [0, rng.normal(0, kick)]


@functools.cache
def log(name):
    """Only the position is kept."""
    rng, x, rows = np.random.default_rng(5), np.zeros(2), []
    for dither in rng.uniform(-0.3, 0.3, 300).repeat(5):
        y = x + rng.normal(0, [0.001, 0.01])
        rows.append((y[0], u := dither - RIGS[name][1] @ y))
        x = step(name, x, u, rng)
    return np.array(rows).T


@pytest.mark.slow
@pytest.mark.parametrize("name", RIGS)
def test_the_model_has_the_plants_poles_and_its_lqr_balances_the_rig(name):
    model = identify(*log(name), DT)
    true = np.abs(np.linalg.eigvals(expm(DT * np.array(RIGS[name][0]))[:2, :2])).max()
    assert np.abs(model.spectrum[0]) == pytest.approx(true, abs=0.02)
    assert "So does the plant" in model.notes[0] and "single steps" in model.notes[1]
    system, rng, x = model.to_system(R=0.01), np.random.default_rng(0), np.array([0.02, 0])
    agent, path = make_agent("lqr", system), []
    agent.reset()
    for _ in range(300):
        path.append(x := step(name, x, agent.act(x[:1] + rng.normal(0, 0.001))[0], rng))
    assert system.n <= 5 and np.abs(path)[100:, 0].max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dmd", "sindy"])
def test_a_method_that_misses_the_unstable_pole_says_so(method):
    options = {"degree": 1} if method == "sindy" else {}
    note = identify(*log("pendulum"), DT, method, **options).notes[0]
    assert "The fit is poor" in note and "the plant is unstable" in note


def test_a_controller_with_no_dither_does_not_pass_for_the_plant():
    rng, x, last, rows = np.random.default_rng(1), np.zeros(2), 0.0, []
    for _ in range(300):
        y = x[0] + rng.normal(0, 0.001)
        rows.append((y, u := -8 * y - 0.9 * (y - last) / DT))
        x, last = step("pendulum", x, u, rng), y
    assert "closed-loop" in identify(*np.array(rows).T, DT, "narx", degree=1).notes[-1]


@pytest.mark.slow
def test_a_growing_mode_that_the_log_does_not_need_is_not_believed():
    """A stable plant, under feedback that follows one sine and has nothing else of its own."""
    rng, x, drive, rows = np.random.default_rng(2), 0.0, 0.0, []
    for reference in np.sin(np.arange(1500) / 8):
        y = x + rng.normal(0, 0.01)
        rows.append((y, drive := drive + 0.3 * (reference - y)))
        x = 0.5 * x + 0.5 * drive - 0.3 * x**3
    assert "unstable" not in str(identify(*np.array(rows).T, DT, "dmd").notes)


def timing(y, u):
    return find_timing(Measurements.of(episodes_from(y, u)))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", ["white", "held", "smooth", "changing range"])
@pytest.mark.parametrize("plant", [([1, -0.3], [1, -0.6]), ([0.5], [1, -0.9])])
def test_an_open_loop_feedthrough_is_not_taken_for_feedback(plant, kind, sign):
    rng = np.random.default_rng(6)
    white = rng.uniform(0, 1, 1500)
    u = {
        "white": white,
        "held": white[::10].repeat(10),
        "smooth": lfilter([0.3], [1, -0.9], white - 0.5),
        "changing range": white * np.repeat([0.4, 0.2, 1], 500) + np.repeat([0.3, 0, 0.1], 500),
    }[kind]
    y = sign * lfilter(*plant, np.exp(u / 2) - 1)
    assert timing(y + rng.normal(0, 0.02 * y.std(), len(y)), u) == (True, (), False)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("hold", [1, 10, 100])
def test_feedback_is_seen_whatever_the_sign_and_the_set_point(hold, sign):
    rng, x, rows = np.random.default_rng(7), 0.0, []
    for reference in rng.normal(0, 1, 1500 // hold).repeat(hold):
        y = x + rng.normal(0, 0.1)
        rows.append((y, sign * (u := 2 * (reference - y))))
        x = 0.9 * x + 0.2 * u + rng.normal(0, 0.1)
    assert timing(*np.array(rows).T) == (False, ("u",), True)
