import contextlib
import math

import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from koopman_gym import InputError, System
from koopman_gym.expressions.codegen import ArrayFunction
from koopman_gym.expressions.formatting import format_expression
from koopman_gym.expressions.parser import parse

VALUES = {"x": 0.7, "lambda": -1.3, "I": 2.1}
NAMES = {name: sympy.Symbol(name) for name in VALUES}
TOKENS = [*VALUES, *"+-*/^(),. 0129e_'", "**", "sin(", "sqrt(", "log(", "max(", "1e308", "²", "\0"]


def grow(parts):
    """Strategies of (text, value), where the value comes from Python's own arithmetic."""
    return st.one_of(
        st.builds(lambda a, b: (f"({a[0]} + {b[0]})", a[1] + b[1]), parts, parts),
        st.builds(lambda a, b: (f"({a[0]} - -{b[0]}*x)", a[1] + b[1] * 0.7), parts, parts),
        st.builds(
            lambda a, b: (f"({a[0]}/(2 + cos({b[0]})))", a[1] / (2 + math.cos(b[1]))), parts, parts
        ),
        st.builds(lambda a: (f"(-{a[0]}^2)", -(a[1] ** 2)), parts),
        st.builds(lambda a: (f"((1 + abs({a[0]}))**-0.5)", (1 + abs(a[1])) ** -0.5), parts),
        st.builds(lambda a: (f"tanh({a[0]})", math.tanh(a[1])), parts),
    )


@settings(max_examples=150)
@given(st.recursive(st.sampled_from([*VALUES.items(), ("2.5", 2.5)]), grow, max_leaves=8))
def test_text_means_what_arithmetic_says_and_prints_back(case):
    text, value = case
    assume(abs(value) < 1e4)
    expression = parse(text, NAMES, "f")
    again = parse(format_expression(expression), NAMES, "f")
    results = ArrayFunction([expression, again], list(NAMES.values()))(list(VALUES.values()))
    assert results == pytest.approx([value, value], rel=1e-7, abs=1e-9)


@settings(max_examples=400)
@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | st.text(max_size=10))
def test_any_text_is_a_system_or_a_clear_refusal(text):
    with contextlib.suppress(InputError):
        system = System({"x": text}, start=1, limits={"I": 5}, parameters={"lambda": 2}, dt=1)
        assert system.f([0.5], [1]).shape == (1,)


@pytest.mark.parametrize(
    "text", ["(" * 50 + "x" + ")" * 50, "x+" * 20_000 + "x", "9^9^9", "(x^99)^99", "x^1e9"], ids=len
)
def test_limits(text):
    with pytest.raises(InputError, match="limit"):
        parse(text, NAMES, "f")
