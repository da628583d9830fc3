import json

import numpy as np
import pytest
from measured import episodes
from scipy.linalg import expm

from koopman_gym import InputError, identify, load_model


def test_dmd_with_control_is_the_sampled_linear_system():
    model = identify(*episodes("Linear"), 0.02, "dmd")
    exact = expm(0.02 * np.eye(3, k=1))[:2]
    np.testing.assert_allclose(np.hstack([model.K, model.B]), exact, atol=1e-9)
    assert model.held_out.error == model.held_out.dmd_error < 1e-8


@pytest.mark.slow
def test_edmd_finds_the_lifting_and_its_spectrum():
    states, inputs = episodes("UnstableManifold")
    model = identify(states, inputs, 0.02, "edmd")
    assert "x1^2" in model.observables and model.history == 1
    assert model.predict(states[0, :1], inputs[0]) == pytest.approx(states[0, 1:], abs=1e-6)
    for rate in (-0.1, -0.2, 1):
        assert np.abs(model.spectrum - np.exp(0.02 * rate)).min() < 1e-8


def test_delays_stand_in_for_an_unmeasured_state():
    states, inputs = episodes("Linear")
    model = identify(states[..., :1], inputs, 0.02, "edmd")
    assert model.predict(states[0, :9, 0], inputs[0]) == pytest.approx(states[0, 9:, :1], abs=1e-5)
    with pytest.warns(UserWarning, match="without its delays"):
        assert model.predict(states[0, :1, :1], inputs[0]).shape == (59, 1)


def test_radial_functions_beat_dmd_on_the_pendulum():
    model = identify(*episodes("Pendulum"), 0.02, "edmd", lifting="rbf", delays=0)
    assert model.held_out.error < model.held_out.dmd_error / 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"method": "dmd"}, {"method": "edmd", "lifting": "rbf", "delays": 2}]
)
def test_a_saved_model_predicts_the_same(tmp_path, options):
    (states, inputs), path = episodes("UnstableManifold"), tmp_path / "model.json"
    model = identify(states, inputs, 0.02, **options)
    model.save(path)
    again = load_model(path)
    assert again.equations == model.equations and again.held_out == model.held_out
    assert again.predict(states[0, :4], inputs[0]) == pytest.approx(
        model.predict(states[0, :4], inputs[0])
    )
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 4}))
    with pytest.raises(InputError, match="Upgrade"):
        load_model(path)
    path.write_text("[1]")
    with pytest.raises(InputError, match="not a model file"):
        load_model(path)
