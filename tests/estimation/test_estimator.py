"""The estimator of a System, against a textbook Kalman filter and against the truth."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from units import plant

from koopman_gym import System, analyze, load_system, make_agent
from koopman_gym.estimation.compiled import CompiledFilter
from koopman_gym.estimation.estimator import estimates_along, estimator_of
from koopman_gym.estimation.kalman import UNSCENTED
from koopman_gym.estimation.mixture import MixtureFilter
from koopman_gym.estimation.model import FilterModel
from koopman_gym.simulation.policy import ByStep
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.simulation.trajectory import simulate
from koopman_gym.systems.informed import informed_states, informed_system


def errors_and_deviations(system, key, push=0.5, adapt=True):
    """In an episode with random inputs."""
    rng = np.random.default_rng(key)
    pushes = push * system.scales.inputs * rng.uniform(-1, 1, (system.steps, system.m))
    policy = ByStep(lambda step, _: (system.holding_input + pushes[step // 4]).tolist())
    episode = simulate(system, system.sample_starts(rng, 1)[0], policy, key)
    readings = episode.states if episode.readings is None else episode.readings
    means, deviations = estimates_along(system, readings, episode.inputs, adapt)
    truth = informed_states(episode.states, np.array(system.derived(Stepper).drawn(key)))
    return informed_system(system).difference(means, truth), deviations


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([0, 0.3]))
def test_on_a_linear_plant_it_is_the_kalman_filter(seed, noise):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(3, 3)), rng.normal(size=(3, 1)), np.array([[0, 2, 0], [1, 0, -1.0]])
    sensors = {"a": {"reads": "2*x2", "noise": noise}, "b": {"reads": "x1 - x3", "noise": 0.5}}
    start = {"mean": 1, "deviation": 2}
    system = load_system("Linear", A=A, B=B, noise=0.4, start=start, sensors=sensors)
    F, G = np.hsplit(scipy.linalg.expm(0.1 * np.block([[A, B], [np.zeros((1, 4))]]))[:3], [3])
    model = FilterModel(system, UNSCENTED, adapt=True)
    inputs, readings = rng.normal(size=(8, 1)), rng.normal(size=(8, 2))
    for estimator in (CompiledFilter(model), MixtureFilter(model)):
        memory, mean, P = estimator.first_memory(), np.ones(3), 4 * np.eye(3)
        for step, (u, y) in enumerate(zip(inputs, readings, strict=True)):
            if step:
                mean, P = F @ mean + G @ u, F @ P @ F.T + 0.4**2 * 0.1 * np.eye(3)
            gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + np.diag([noise**2, 0.25]))
            mean, P = mean + gain @ (y - C @ mean), P - gain @ C @ P
            memory = estimator.step(memory, u, y)
        assert estimator.mean(memory) == pytest.approx(mean, abs=1e-6)
        assert estimator.root(memory).T @ estimator.root(memory) == pytest.approx(P, abs=1e-6)


PENDULUM = load_system("Pendulum", angle="x1").with_steps(100)
HARD = {
    "an angle that passes pi": load_system("SensedCartPole", bounds={"x": 100}).with_steps(60),
    "twice an angle": PENDULUM.replace(sensors={"y": {"reads": "2*x1 + 1", "noise": 0.05}}),
    "any angle, by its speed": PENDULUM.replace(sensors={"x2": 0.02}),
    "any angle, by exact cosine and sine": PENDULUM.replace(
        sensors={"c": {"reads": "cos(x1)"}, "s": {"reads": "sin(x1)"}}
    ),
    "exact sensors that repeat each other": load_system(
        "Duffing", sensors={"a": {"reads": "x1 + x2"}, "b": {"reads": "3*x1 + 3*x2"}, "x1": 0}
    ).with_steps(40),
    "parameters, by exact sensors": load_system("VariedDuffing").with_steps(60),
    "a sensor's bias": System(
        {"x": "-x + u"},
        parameters={"bias": 0},
        vary={"bias": (-1, 1)},
        sensors={"y": {"reads": "x + bias", "noise": 0.05}},
        start=2,
        limits={"u": 1},
        dt=0.1,
        steps=80,
    ),
    "a reactor that ignites": load_system("SensedReactor", start={"T": (360, 370)}).with_steps(60),
    "tanks that run empty": plant("tanks", sensors={"h1": 0.05, "h2": 0.05}, start={"h3": 0}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD)
def test_it_finds_the_truth_and_its_band_is_honest(case):
    system = HARD[case]
    errors, deviations = map(
        np.array, zip(*(errors_and_deviations(system, k) for k in range(12)), strict=True)
    )
    scales = informed_system(system).scales.states
    assert np.median(np.abs(errors[:, -1]) / scales, axis=0).max() < 0.1
    assert np.abs(errors[:, -1, : system.n] / scales[: system.n]).max() < 0.25
    assert np.mean(np.abs(errors) < 3 * deviations + 1e-5 * scales) > 0.95


def test_only_an_unread_start_across_which_the_plant_bends_is_cut_up():
    assert isinstance(estimator_of(HARD["any angle, by its speed"]), MixtureFilter)
    assert isinstance(estimator_of(HARD["twice an angle"]), CompiledFilter)
    assert isinstance(estimator_of(HARD["an angle that passes pi"]), CompiledFilter)


def test_without_adapting_the_parameters_stay_and_the_state_is_still_tracked():
    system = load_system("VariedDuffing", sensors={"x1": 0.01}).with_steps(100)
    errors, _ = errors_and_deviations(system, 3, adapt=False)
    assert not np.ptp(errors[:, 2:], axis=0).any() and np.abs(errors[20:, 0]).max() < 0.05


@pytest.mark.parametrize(
    ("name", "sensors", "unseen", "is_detectable"),
    [
        ("CartPole", {"x": 0.1}, [], True),
        ("CartPole", {"th": 0.1}, ["x", "x"], False),
        ("UnstableManifold", {"x1": 0}, ["x2"], False),
        ("UnstableManifold", {"x2": 0.1}, ["x1"], True),
        ("Pendulum", {"height": {"reads": "cos(x1)"}}, None, False),
    ],
)
def test_it_says_what_the_readings_cannot_reveal(name, sensors, unseen, is_detectable):
    system = load_system(name, sensors=sensors)
    analysis = analyze(system, max_size=5)
    assert unseen is None or [mode.observable for mode in analysis.unobservable] == unseen
    assert ("not detectable" in str(analysis)) != is_detectable
    assert any("not detectable" in c for c in make_agent("lqr", system).caveats) != is_detectable
