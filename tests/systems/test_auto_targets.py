"""`target = "auto"` names its other solutions."""

import math
import re

import pytest
from units import plant

from koopman_gym import System


def others(system, name):
    _, _, rest = system.note.partition("several solutions")
    return sorted(
        float(value) for value in re.findall(rf"\b{name} = (-?\d+\.?\d*(?:e.\d+)?)", rest)
    )


def with_rate(rate, start=1, limit=2, **keywords):
    settings = {
        "start": {"x": start, "y": 1},
        "limits": {"u": limit},
        "target": ["auto", 0.5],
        "dt": 0.1,
    }
    return System({"x": rate, "y": "u - y"}, **settings, **keywords)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("limit", [2, 1e9])
def test_each_root_of_a_cubic_is_named(unit, limit):
    system = with_rate(f"(x/{unit} - 1)*(x/{unit} + 2)*(x/{unit} - 6)*y", 2 * unit, limit)
    roots = sorted([system.target[0], *others(system, "x")])
    assert roots == pytest.approx([-2 * unit, unit, 6 * unit], rel=1e-6)


def test_a_solution_beyond_the_bounds_is_none():
    assert not others(with_rate("(x - 0.5)*(x - 3)", bounds={"x": 2}), "x")


def test_a_full_turn_is_no_other_solution():
    system = with_rate("sin(x) - y", angle=["x"])
    assert [system.target[0], *others(system, "x")] == pytest.approx([math.pi / 6, 5 * math.pi / 6])


@pytest.mark.parametrize("rate", ["y - x", "x^3", "exp(-x) - y"])
def test_one_solution_gets_no_such_note(rate):
    assert "several" not in with_rate(rate).note


@pytest.mark.slow
def test_the_other_steady_state_of_a_reactor_can_be_pasted():
    (concentration,) = others(plant("van-de-vusse"), "CA")
    other = plant("van-de-vusse", target=[concentration, 0.9, 110, "auto"])
    assert other.holding_input[0] > 20 and other.target[0] == pytest.approx(3.2056, abs=1e-4)
