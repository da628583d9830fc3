import subprocess
import sys

import numpy as np
import pytest

from koopman_gym import InputError, design, load_system, optimal_cost, streams


@pytest.mark.parametrize("name", ["Duffing", "TuMap"])
def test_the_three_steps_agree(name):
    system, x, u = load_system(name), np.array([0.7, -0.4]), np.array([0.3])
    exact = design.step(system, x, u)
    expected = pytest.approx([*exact.state, exact.cost], rel=1e-4)
    assert np.append(*design.batched_step(system)(x[None], u[None])) == expected
    assert np.append(*(part.full() for part in design.casadi_step(system)(x, u))) == expected


def test_an_episode_that_beats_the_optimum_hides_no_others_gap():
    system, starts = load_system("TuMap"), [[1, 1], [2, 0]]
    first, second = (optimal_cost(system, start) for start in starts)
    gap = design.gap(system, starts, [first / 2, 2 * second])
    assert gap == pytest.approx(second / (first / 2 + second))


def test_a_linear_agent_takes_observables_as_text():
    agent = design.LinearAgent("TuMap")
    agent.set_gain([[0.25, 0.5]], ["x2", "x1^2"])
    assert str(agent) == "u = -0.25 x2 - 0.5 x1^2"
    assert agent.act([1.0, 2.0]) == pytest.approx([-1.0])
    with pytest.raises(InputError, match=r"shape \(1, 2\)"):
        agent.set_gain([1.0, 2.0, 3.0])


def test_no_stream_repeats_another_or_the_scored_starts():
    generators = [design.random_stream(name) for name in (*streams.STREAMS, "mine", "yours")]
    draws = [rng.random() for rng in (*generators, np.random.default_rng(0))]
    assert len(set(draws)) == len(draws)


@pytest.mark.slow
def test_importing_it_loads_no_solver_or_compiler():
    slow = "{'casadi', 'control', 'llvmlite', 'numba'}"
    code = f"import sys, koopman_gym.design; assert not {slow} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
