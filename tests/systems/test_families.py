import control
import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import ipopt_cost

from koopman_gym import InputError, evaluate, load_system, make_agent

A, B = np.array([[0, 1], [2, -1.0]]), np.array([[0], [1.0]])


def test_linear_takes_matrices_or_a_state_space():
    plant = gym.make("KoopmanGym/Linear-v0", system=control.ss(A, B, np.eye(2), 0))
    assert plant.unwrapped.system == load_system("Linear", A=A.tolist(), B=[0, 1])
    expected = control.lqr(A, B, np.eye(2), 1)[0]
    assert make_agent("lqr", plant, continuous=True).gain == pytest.approx(expected)
    sampled = load_system(
        "Linear", system=control.ss(A, B, np.eye(2), 0, 0.5, states=["p", "v"], inputs="f")
    )
    assert (sampled.discrete, sampled.dt, sampled.states) == (True, 0.5, ("p", "v"))
    with pytest.raises(InputError, match=r"B \(n, m\)"):
        load_system("Linear", A=A, B=[1, 2, 3])


@settings(max_examples=8)
@given(*[st.integers(1, 4)] * 4, st.integers(0, 99))
def test_random_manifolds_are_exact_and_reproducible(n_slow, n_fast, n_inputs, degree, seed):
    sizes = {"n_slow": n_slow, "n_fast": n_fast, "n_inputs": n_inputs, "degree": degree}
    system = load_system("RandomManifold", **sizes, system_seed=seed)
    assert system == load_system("RandomManifold", **sizes, system_seed=seed)
    assert system != load_system("RandomManifold", **sizes, system_seed=seed + 1)
    result = evaluate(system, "kooc", x0=[np.ones(system.n), -np.ones(system.n)])
    assert result.optimum_kind == "exact" and -1e-6 < result.gap < 1e-3


def test_a_random_manifolds_exact_optimum_is_the_direct_solvers():
    system, start = load_system("RandomManifold", steps=40), np.array([1, -0.5, 0.3, 1])
    exact = evaluate(system, "zero", x0=start).optimal_costs[0]
    assert ipopt_cost(system, start) == pytest.approx(exact, rel=1e-6)


@pytest.mark.slow
def test_a_hundred_states():
    system = load_system("RandomManifold", n_slow=50, n_fast=50, n_inputs=5)
    result = evaluate(system, "kooc", episodes=1)
    assert result.optimum_kind == "exact" and abs(result.gap) < 1e-3
