import pickle

import numpy as np
import pytest
import sympy

from koopman_gym import InputError, System
from koopman_gym.systems.lookup import load_system


def plant(**changes):
    arguments = {
        "equations": {"x": "v", "v": "-k*sin(x) + u"},
        "parameters": {"k": 2},
        "start": (-1, 1),
        "limits": {"u": (-3, 3)},
        "dt": 0.1,
    }
    return System(**arguments | changes)


def test_text_and_sympy_define_the_same_plant():
    x, v, k, u = sympy.symbols("x v k u")
    symbolic = plant(equations={x: v, v: -k * sympy.sin(x) + u})
    assert symbolic.equations == plant().equations == {"x": v, "v": -2 * sympy.sin(x) + u}
    np.testing.assert_allclose(symbolic.f([[1, 2]], [3]), [[2, 3 - 2 * np.sin(1)]])


def test_a_system_is_immutable_and_survives_pickling():
    system = plant()
    with pytest.raises(AttributeError, match="replace"):
        system.dt = 1
    with pytest.raises(ValueError, match="read-only"):
        system.Q[0, 0] = 5
    assert pickle.loads(pickle.dumps(system)) == system != system.replace(k=3)


def test_a_target_follows_the_parameters():
    assert load_system("LogisticMap", r=2.5).target == pytest.approx([0.6])


def test_the_holding_input_is_solved_for():
    assert plant(target={"x": 1}).holding_input == pytest.approx([2 * np.sin(1)], rel=1e-12)


def test_a_target_that_cannot_be_held_gives_its_residual():
    with pytest.raises(InputError, match=r"cannot be held.*0\.5 in x"):
        plant(target=[0, 0.5])
    with pytest.raises(InputError, match=r"residual of -7 in v.*Widen the limits"):
        plant(target=["pi/2", 0], parameters={"k": 10})


@pytest.mark.parametrize("Q", [2, [2, 2], [[2, 1e-15], [0, 2]], 2 * np.eye(2, dtype=np.float32)])
def test_weights_may_be_a_number_a_diagonal_or_a_matrix(Q):
    np.testing.assert_allclose(plant(Q=Q).Q, 2 * np.eye(2), atol=1e-14)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({"Q": [1e9, -1]}, "positive semidefinite"),
        ({"Q": [[1, 1], [0, 1]]}, "symmetric"),
        ({"Q": [1, 1, 1]}, "diagonal of length 2"),
        ({"Q": np.nan}, "finite"),
        ({"R": 0}, "positive definite"),
        ({"dt": 0}, "dt must be positive"),
        ({"dt": "fast"}, "real numbers"),
        ({"steps": 2.5}, "whole number"),
        ({"time": "continous"}, "Did you mean 'continuous'"),
        ({"start": (1, -1)}, "low < high"),
        ({"start": {"x": 1}}, "states.v.start is missing"),
        ({"bounds": 0.5}, "outside the bounds"),
        ({"parameters": {"k": 1, "x": 1}}, "Duplicate name 'x'"),
        ({"limits": {"u u": 1}}, "not a name"),
    ],
)
def test_bad_definitions_name_the_cause(changes, message):
    with pytest.raises(InputError, match=message):
        plant(**changes)


def test_a_parameter_may_share_a_settings_name():
    circuit = plant(equations={"i": "-R*i + u"}, parameters={"R": 10})
    with pytest.raises(InputError, match=r"parameters\.R or system\.R"):
        circuit.replace(R=2)
    changed = circuit.replace(**{"parameters.R": 2, "system.R": 3})
    assert (changed.parameters["R"], changed.R[0, 0]) == (2, 3)


def test_a_word_in_place_of_a_parameter_asks_for_a_number():
    with pytest.raises(InputError, match=r"parameters\.mu.*'abc'\. Give a number"):
        load_system("TuMap", mu="abc")


def test_the_stage_and_terminal_costs_by_hand():
    weights = {"Q": [2, 3], "R": 5, "Qf": [[2, 1], [1, 4]], "terms": {"power": {"error": "u*v"}}}
    system = plant(angle="x", **weights)
    x = np.array([0.5 + 2 * np.pi, -2])
    rate = 2 * 0.5**2 + 3 * 2**2 + 5 * 3**2 + (3 * 2) ** 2
    assert system.cost.stage(x, np.array([3.0])) == pytest.approx(0.1 * rate)
    assert system.terminal_costs(x) == pytest.approx(2 * 0.5**2 - 2 * 0.5 * 2 + 4 * 2**2)
