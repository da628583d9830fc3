"""Angles, and plants that are not polynomial."""

import numpy as np
import pytest
from scipy.integrate import odeint

from koopman_gym import InputError, collect, identify, load_model, load_system
from koopman_gym.identification.angles import find_angles, unwrapped
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.sindy.library import Combination, Library
from koopman_gym.identification.sindy.weak_form import Noise, WeakForm
from koopman_gym.logs.arrays import episodes_from

NAMES = {"state_names": ["th", "w"], "input_names": ["u"]}


def wrap(angle, turn=2 * np.pi):
    return (angle + turn / 2) % turn - turn / 2


@pytest.fixture(scope="module")
def pendulum():
    rng, states = np.random.default_rng(0), []
    inputs = [rng.uniform(-6, 6, (6, 1)).repeat(20, 0) for _ in range(6)]
    for u in inputs:
        x = [rng.uniform(-3, 3, 2) * [1, 2]]
        for a in u[:, 0]:
            x.append(
                odeint(lambda s, _, a=a: [s[1], a - 9 * np.sin(s[0]) - s[1] / 2], x[-1], [0, 0.03])[
                    1
                ]
            )
        states.append(np.array(x))
    return states, inputs


def test_a_wrapped_angle_is_recognised_and_is_one_in_the_system(pendulum, tmp_path):
    states, inputs = pendulum
    logged = [np.column_stack([wrap(x[:, 0]), x[:, 1]]) for x in states]
    identify(logged, inputs, 0.03, functions=["sin(th)"], **NAMES).save(tmp_path / "model.json")
    model = load_model(tmp_path / "model.json")
    assert model.equations["w"] == pytest.approx({"w": -0.5, "u": 1, "sin(th)": -9}, rel=1e-4)
    assert "th jumps by 2 pi" in model.notes[0]
    assert model.to_system(target=[np.pi, 0]).angle.tolist() == [True, False]
    assert model.predict(logged[0][:1], inputs[0]) == pytest.approx(states[0][1:], abs=1e-3)


@pytest.mark.slow
def test_an_angle_in_degrees(pendulum):
    states, inputs = pendulum
    logged = [np.column_stack([np.degrees(x[:, 0]) % 360, x[:, 1]]) for x in states]
    model = identify(logged, inputs, 0.03, **NAMES)
    assert model.equations["w"]["sin(pi*th/180)"] == pytest.approx(-9, rel=1e-4)
    assert "jumps by 360" in model.notes[0] and not model.to_system().angle.any()


def test_a_map_carries_its_angle_over():
    rng, x = np.random.default_rng(0), [np.array([3.0, 0.5])]
    inputs = rng.uniform(-1, 1, (300, 1))
    for (u,) in inputs:
        th, w = x[-1]
        x.append(np.array([wrap(th + 0.3 * w + 0.1), 0.8 * w - 0.2 * np.sin(th) + 0.4 * u]))
    model = identify(np.array(x), inputs, method="sindy", angles=["th"], **NAMES)
    assert model.equations["th"] == pytest.approx({"1": 0.1, "th": 1, "w": 0.3})
    assert model.equations["th"]["th"] == 1 and not model.notes


@pytest.mark.parametrize("seed", range(5))
def test_unwrapping_recovers_a_spin_of_more_than_half_a_turn_a_step(seed):
    rng, linked = np.random.default_rng(seed), np.arange(200) % 100 < 99
    angle = (rng.normal(0.06, 0.1, (2, 100)).cumsum(axis=1).cumsum(axis=1)).reshape(-1, 1)
    assert np.diff(angle[:100, 0]).max() > np.pi
    angles = find_angles(wrap(angle), linked, ("th",), None)
    np.testing.assert_allclose(unwrapped(wrap(angle), linked, ("th",), angles), angle, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_noise_and_a_switch_are_no_angles(seed):
    rng, linked = np.random.default_rng(seed), np.arange(300) < 299
    switch = rng.choice([0.0, 5.0], 30).repeat(10) + rng.normal(0, 0.01, 300)
    columns = np.column_stack([rng.uniform(-np.pi, np.pi, 300), switch])
    assert not find_angles(columns, linked, ("noise", "switch"), None)


def test_bad_angles(pendulum):
    with pytest.raises(InputError, match=r"angles: .*'theta'"):
        identify(*pendulum, 0.03, angles=["theta"], **NAMES)
    with pytest.raises(InputError, match="list of states' names"):
        identify(*pendulum, 0.03, angles=3, **NAMES)


@pytest.mark.slow
def test_a_quotient_gets_an_approximate_model_in_the_measured_states():
    system = load_system("CartPole")
    data = collect(system, 800)
    model = identify(data.states, data.inputs, system.dt, state_names=system.states, angles=["th"])
    assert model.method == "sindy" and model.held_out.error < 1e-4
    upright = np.array([0.3, 1.0, 0.4, -2.0])
    with pytest.warns(UserWarning, match="outside the data"):
        assert model.to_system(target=0).f(upright, 5) == pytest.approx(
            system.f(upright, 5), rel=0.01
        )


def test_a_wild_models_corrections_stay_near_the_data(pendulum):
    """As when jumps are not unwrapped. They would overflow within a few rounds."""
    data = Measurements.of(episodes_from(*pendulum, 0.03, None, None))
    library = Library.for_data(data, 5)
    wild = Combination(library, np.full((2, len(library.names)), 10.0))
    form = WeakForm(data, wild, data.states, data.spread)
    for _ in range(3):
        form = form.denoised(Noise(data.spread**2, 1e-6 * data.spread**2))
    assert np.abs(form.states).max() < 4 * np.abs(data.states).max()


def test_a_target_may_miss_an_equilibrium_by_the_models_error_and_no_more():
    rng, x = np.random.default_rng(0), [np.zeros(2)]
    inputs = rng.uniform(0, 2, (60, 1)).repeat(10, axis=0)
    for (u,) in inputs:  # At rest, b = 2 a = 2 u.
        x.append(x[-1] + 0.2 * np.array([u - x[-1][0], 2 * x[-1][0] - x[-1][1]]))
    logged = np.array(x) + rng.normal(0, 0.01, (601, 2))
    model = identify(logged, inputs, method="sindy", degree=1, state_names=["a", "b"])
    target = [1.2345678, 2.4691356]
    plant = model.to_system(target=target)
    assert plant.target.tolist() == target and "within the model's error" in plant.note
    assert plant.f(target, plant.holding_input) == pytest.approx(target, abs=1e-9)
    with pytest.raises(InputError, match="cannot be held"):
        model.to_system(target=[1.2345678, 2.7654321])
