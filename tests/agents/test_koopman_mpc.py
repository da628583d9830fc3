"""koopman-mpc's warm start is its memory."""

import numpy as np
import pytest

from koopman_gym import InputError, make_agent

STATES = np.array([[2.0, -1.0], [-1.0, 1.5]])


@pytest.fixture
def agent():
    return make_agent("koopman-mpc", "TuMap", centres=0, horizon=4)


def test_after_a_failed_solve_each_row_follows_its_own_plan(agent, monkeypatch):
    mpc = agent._mpc
    plans = [mpc.step(mpc.first_memory(), x)[0] for x in STATES]
    _, memory = agent.predict(STATES, None, np.ones(2, dtype=bool))
    monkeypatch.setattr(mpc, "_is_usable", False)
    expected = np.array([mpc._units * plan[1, 0] for plan in plans])
    assert np.abs(expected[0] - expected[1]) > 1e-3
    for _ in range(2):  # A step leaves the memory that it was given as it was.
        actions, _ = agent.predict(0 * STATES, memory, np.zeros(2, dtype=bool))
        np.testing.assert_allclose(actions, expected, rtol=1e-12)
    assert agent.failed_solves == 4


def test_a_reading_that_is_not_a_number_is_refused(agent):
    with pytest.raises(InputError, match="finite"):
        agent.act(np.array([np.nan, 0.0]))
