"""The least squares and the rule of selection that every method shares."""

import numpy as np
import pytest

from koopman_gym import InputError, design
from koopman_gym.identification.regression import blockwise_r_factor, least_squares
from koopman_gym.identification.selection import simplest

RNG = np.random.default_rng(0)
TERMS, RESPONSES = RNG.normal(size=(40, 3)), RNG.normal(size=(40, 2))
UNITS = np.array([1e-12, 1, 1e12])


@pytest.mark.parametrize("ridge", [0, 0.3])
def test_least_squares_solves_the_normal_equations_in_any_units(ridge):
    gram = TERMS.T @ TERMS
    expected = np.linalg.solve(gram + ridge * np.diag(gram.diagonal()), TERMS.T @ RESPONSES)
    found = least_squares(TERMS * UNITS, RESPONSES, ridge)
    np.testing.assert_allclose(found * UNITS[:, None], expected, rtol=1e-10)


def test_an_r_factor_from_blocks_stands_for_all_the_rows(monkeypatch):
    monkeypatch.setattr("koopman_gym.identification.regression._NUMBERS_AT_ONCE", 21)
    R = blockwise_r_factor(TERMS.__getitem__, np.arange(40), 3)
    np.testing.assert_allclose(R.T @ R, TERMS.T @ TERMS, atol=1e-12)


def test_edmd_finds_the_koopman_matrices_of_a_closed_lifting():
    (x1, x2, u) = TERMS.T
    y1, y2 = 0.9 * x1, 0.5 * x2 + 0.31 * x1**2 + 2 * u
    A, B = design.edmd(np.c_[x1, x2, x1**2], u[:, None], np.c_[y1, y2, y1**2])
    np.testing.assert_allclose(A, [[0.9, 0, 0], [0, 0.5, 0.31], [0, 0, 0.81]], atol=1e-12)
    np.testing.assert_allclose(B, [[0], [2], [0]], atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((TERMS, TERMS[:, 0], TERMS), "must have shape"),
        ((TERMS, TERMS[1:], TERMS), "must have shape"),
        ((TERMS, TERMS, RESPONSES), "must have shape"),
        ((TERMS[:0], TERMS[:0], TERMS[:0]), "must have shape"),
        ((TERMS, TERMS, np.nan * TERMS), "z_next"),
    ],
)
def test_edmd_refuses_steps_that_do_not_match(arguments, message):
    with pytest.raises(InputError, match=message):
        design.edmd(*arguments)


@pytest.mark.parametrize(
    ("errors", "winner"),
    [([1.03, 1.015, 1], "b"), ([1.03, 1.025, 1], "c"), ([2e-4, 1e-9, 0], "a")],
)
def test_the_simplest_within_two_percent_wins(errors, winner):
    assert simplest("abc", errors) == winner
