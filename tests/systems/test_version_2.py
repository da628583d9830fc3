"""Reading and writing what version 2 of system files added. `test_costs` checks what it means."""

import math
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from units import PLANTS, plant

from koopman_gym import InputError, System, load_system

EXAMPLES = Path(__file__).parents[2] / "runs" / "systems"
PENDULUM = """
time = "continuous"
dt = 0.05
steps = 20
[parameters]
m = 2
l = 0.5
[definitions]
J = "m*l^2"
torque = "u - 0.1*w"
[states.th]
equation = "w"
start = ["-pi", "pi"]
angle = true
[states.w]
equation = "10*sin(th) + torque/J"
start = "J"
bounds = [-8, inf]
[inputs.u]
limits = 5
[cost]
Q = [1, "J"]
R = "J/50"
Qf = 10
[cost.terms.tip]
error = "l*sin(th)"
weight = 5
"""


@pytest.fixture
def edited(tmp_path):
    def load(old="", new=""):
        assert old in PENDULUM
        (tmp_path / "plant.toml").write_text(PENDULUM.replace(old, new, 1))
        return load_system(tmp_path / "plant.toml")

    return load


def test_definitions_stand_in_equations_and_for_numbers(edited):
    system = edited()
    assert system.f([1, 2], [3]) == pytest.approx([2, 10 * math.sin(1) + 2.8 / 0.5])
    assert (system.Q[1, 1], system.R[0, 0], system.start[1, 1]) == (0.5, 0.01, 0.5)
    assert system.replace(m=4).Q[1, 1] == 1


def test_an_infinite_side_is_no_bound(edited):
    system = edited()
    assert system.bounds[1, 0] == -8 and system.bounds[1, 1] > 1e5
    assert system.bounds_stated[1].tolist() == [True, False]


@pytest.mark.parametrize("name", ["crane", "quadruple-tank", "pendulum"])
def test_save_keeps_it_all(name, edited, tmp_path):
    system = edited() if name == "pendulum" else load_system(EXAMPLES / f"{name}.toml")
    system.save(tmp_path / "saved.toml")
    again = load_system(tmp_path / "saved.toml")
    assert again == system and again.note == system.note
    assert tomllib.loads((tmp_path / "saved.toml").read_text())["version"] == 2


def test_a_system_that_needs_nothing_new_is_saved_as_version_1(tmp_path):
    load_system("Duffing").save(tmp_path / "saved.toml")
    assert tomllib.loads((tmp_path / "saved.toml").read_text())["version"] == 1


def test_each_addition_changes_the_fingerprint(edited):
    changes = [("", ""), ("Qf = 10", "Qf = 9"), ("weight = 5", "weight = 4"), ("0.1*w", "0.2*w")]
    changes.append(("angle = true", ""))
    assert len({edited(*change).fingerprint for change in changes}) == len(changes)


def test_the_users_own_names_win():
    names = {"Qf": 2, "angle": 3, "auto": 0.5, "inf": 7}
    system = System(
        {"x": "u - Qf*x/angle"}, parameters=names, start=1, limits={"u": "inf"}, target="auto", dt=1
    )
    assert (system.target[0], system.limits[0, 1]) == (0.5, 7)
    assert system.replace(Qf=4).parameters["Qf"] == 4 and not system.replace(Qf=4).Qf.any()


def test_auto_is_solved_with_the_holding_input():
    system = plant("reactor", target={"Ca": "auto"})
    assert system.target[0] == pytest.approx(1 / (1 + 7.2e10 * math.exp(-25)), rel=1e-9)
    assert system.holding_input == pytest.approx(plant("reactor").holding_input, rel=1e-9)
    assert "Ca = 0.4999" in system.note or "Ca = 0.5000" in system.note


def test_a_target_that_is_right_to_its_printed_digits_is_refined():
    system = plant("reactor-rounded")
    assert "refined" in system.note
    assert system.target == pytest.approx([0.5, 350], rel=1e-3)
    assert np.abs(system.f(system.target, system.holding_input)).max() < 1e-8


def test_any_other_is_refused_with_an_equilibrium_that_can_be_pasted(tmp_path):
    with pytest.raises(InputError, match="nearest equilibrium") as refusal:
        plant("tanks-rounded")
    text = (PLANTS / "tanks-rounded.toml").read_text()
    offered = [line.split("]")[1].strip() for line in str(refusal.value).splitlines()[1:]]
    (tmp_path / "pasted.toml").write_text(re.sub("(?m)^target.*", lambda _: offered.pop(0), text))
    system = load_system(tmp_path / "pasted.toml")
    assert system.note == "" and system.target == pytest.approx([12.4, 12.7, 1.8, 1.4], rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"m*l^2"', '"m*l^2*torque/J"', r"definitions\.J is circular"),
        ('"m*l^2"', '"m*torque"', r"definitions\.J uses torque, which is defined after it"),
        ('J = "m', 'm = "2"\nJ = "m', r"definitions\.m.*shadow"),
        ("weight = 5", "weight = -5", r"cost\.terms\.tip\.weight must be 0 or more"),
        ("Qf = 10", "Qf = [1, 2, 3]", r"Qf must be"),
        ("Qf = 10", "Qf = -1", r"Qf must be positive"),
        ("10*sin(th)", "10*th", r"states\.th\.angle: states\.w\.equation is not periodic"),
        ("10*sin(th)", "sin(th/2)", "not periodic"),
        ("angle = true", "angle = true\nbounds = 1", r"states\.th\.bounds: an angle wraps"),
        ("limits = 5", "limits = inf", r"inputs\.u\.limits must be finite.*huge"),
        ("limits = 5", "", "limits = 1e9"),
        ('equation = "w"', 'equation = "2 + w^2"\ntarget = "auto"', r'th\.target: "auto" has no'),
        ("dt = 0.05", "dt = 0.05\nQf = 1", r"belongs under \[cost\]"),
        ("dt = 0.05", 'dt = 0.05\noutputs = ["th"]', r"give \[sensors.NAME\]"),
        ("10*sin(th)", "sin(t)", "Add a clock"),
        ("10*sin(th)", "sign(w)", "tanh"),
        ("10*sin(th)", "th % 6.28", "angle = true"),
        ("10*sin(th)", "1 if w > 0 else 0", "no conditions"),
        ("10*sin(th)", "clip(w, -1, 1)", r"min\(max"),
        ("10*sin(th)", "np.sin(th)", "Leave out 'np.'"),
    ],
)
def test_errors_name_the_key_and_hints_point_the_right_way(edited, old, new, message):
    with pytest.raises(InputError, match=message):
        edited(old, new)


def test_definitions_that_double_at_each_line_are_refused():
    chain = {"d0": "x"} | {f"d{i + 1}": f"sin(d{i}) + cos(d{i})" for i in range(200)}
    with pytest.raises(InputError, match=r"definitions\.d\d+ is too large"):
        System({"x": "d200 + u"}, definitions=chain, start=1, limits={"u": 1}, dt=1)
