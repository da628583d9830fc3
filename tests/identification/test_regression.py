"""The least squares and the rule of selection that every method shares."""

import numpy as np
import pytest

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


@pytest.mark.parametrize(
    ("errors", "winner"),
    [([1.03, 1.015, 1], "b"), ([1.03, 1.025, 1], "c"), ([2e-4, 1e-9, 0], "a")],
)
def test_the_simplest_within_two_percent_wins(errors, winner):
    assert simplest("abc", errors) == winner
