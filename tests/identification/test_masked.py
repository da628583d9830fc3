"""What lies under a mask is never read."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from koopman_gym import InputError, identify, make_agent
from koopman_gym.values import real_array

FORMS = {
    "an array": lambda a: a,
    "a list of arrays": lambda a: [a[:100], a[100:]],
    "a list of rows": lambda a: [list(a)],
    "stacked episodes": lambda a: a.reshape(2, 100, 1),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_masked_sample_is_a_missing_one(form):
    u = np.random.default_rng(0).uniform(-1, 1, (200, 1))
    x = lfilter([0, 0.3], [1, -0.7], u, axis=0)
    x[40] = u[150] = -999
    with pytest.warns(UserWarning, match="2 rows with a missing value"):
        model = identify(*(form(np.ma.masked_equal(a, -999)) for a in (x, u)), method="dmd")
    assert model.equations["x1"] == pytest.approx({"x1": 0.7, "u": 0.3})


@given(st.lists(st.booleans(), min_size=6, max_size=6), st.sampled_from([int, "f4", object]))
def test_masks_become_nan_however_they_nest(mask, dtype):
    masked = np.ma.array(np.arange(6).astype(dtype), mask=mask).reshape(2, 3)
    expected = np.where(mask, np.nan, np.arange(6)).reshape(2, 3)
    for value in (masked, tuple(masked), [list(row) for row in masked]):
        np.testing.assert_array_equal(real_array(value, "x"), expected)


def test_a_masked_reading_is_refused():
    with pytest.raises(InputError, match="masked entry"):
        make_agent("zero", "Duffing").act(np.ma.masked_equal([0.1, -999], -999))
