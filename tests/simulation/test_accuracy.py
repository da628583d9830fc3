import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import EQUATIONS, reference_step, step_error

from koopman_gym import System
from koopman_gym.simulation.compiled import CompiledStepper
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.systems.lookup import load_system


def check_steps(system, step_rows, count, method="DOP853", **parameters):
    rng = np.random.default_rng(0)
    states = system.sample_starts(rng, count)
    actions = rng.uniform(*system.limits.T, (count, system.m))
    actions += (system.holding_input - actions) * rng.choice([0.99, 0], (count, 1))
    results, costs, crashed = step_rows(states, actions)
    assert not crashed.all()
    for i in np.flatnonzero(~crashed):
        expected = reference_step(system, states[i], actions[i].squeeze(), method, **parameters)
        assert step_error([*results[i], costs[i]], expected) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize("coarseness", [1, 8])
def test_each_step_agrees_with_solve_ivp(name, coarseness):
    system = load_system(name, dt=load_system(name).dt * coarseness)
    check_steps(system, Stepper(system).step_rows, 40 if system.n <= 6 else 10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Reactor", "Burgers"])
def test_rows_of_very_unequal_difficulty_keep_the_promise_in_any_order(name):
    """Igniting reactors and steep waves take fifty times the substeps of their neighbours."""
    system, rng, count = load_system(name), np.random.default_rng(0), 50
    states = system.sample_starts(rng, count)
    if name == "Reactor":
        states[:, 1] = rng.uniform(340, 470, count)
    else:
        states *= np.geomspace(0.1, 20, count)[:, None]
    actions = rng.uniform(*system.limits.T, (count, system.m))
    step, order = CompiledStepper(system).step, rng.permutation(count)
    results = np.column_stack(step(states, actions)[:2])
    assert (np.column_stack(step(states[order], actions[order])[:2]) == results[order]).all()
    for i in range(0, count, 7):
        expected = reference_step(system, states[i], actions[i].squeeze())
        assert step_error(results[i], expected) < 1e-6


def decaying(name, lam):
    """Duffing takes the general integrators; the manifolds take their closed forms."""
    return {"delta": -lam} if name == "Duffing" else {"lam": lam}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["RotatedManifold", "BilinearManifold", "Duffing"])
@pytest.mark.parametrize("lam", [-300, -1e4, -1e6])
def test_stiff_steps_agree_with_an_implicit_solver(name, lam):
    system = load_system(name, **decaying(name, lam))
    check_steps(system, Stepper(system).step_rows, 2, "Radau", **decaying(name, lam))


@pytest.mark.slow
@pytest.mark.parametrize(("lam", "dt"), [(-1, 0.4), (-300, 0.1), (-1e6, 0.1)])
@pytest.mark.parametrize("name", ["BilinearManifold", "Duffing"])
def test_the_compiled_step_keeps_the_same_promise(name, lam, dt):
    system = load_system(name, dt=dt, **decaying(name, lam))
    count, method = (150, "DOP853") if lam == -1 else (3, "Radau")
    check_steps(system, CompiledStepper(system).step, count, method, **decaying(name, lam))


@pytest.mark.slow
@given(
    mu=st.floats(-5, 0.5), lam=st.floats(-50, 2), dt=st.floats(1e-3, 1), weight=st.floats(0, 1e4)
)
@pytest.mark.parametrize("name", ["QuadraticManifold", "BilinearManifold", "Duffing"])
def test_any_parameters_keep_the_promise(name, mu, lam, dt, weight):
    parameters = decaying(name, lam) | ({} if name == "Duffing" else {"mu": mu})
    system = load_system(name, bounds=1e9, dt=dt, Q=[[weight, 0], [0, 1]], **parameters)
    check_steps(system, Stepper(system).step_rows, 3, **parameters)


def test_blow_up_inside_a_step_is_a_crash_on_the_bound():
    system = load_system("FiniteTimeBlowup", dt=1)
    assert Stepper(system).step((2.0,), [0.0]) == ((10.0,), system.crash_cost, True)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize("kind", [Stepper, CompiledStepper])
def test_rates_that_turn_nan_are_a_crash_with_a_finite_state(time, kind):
    equation = "max(sqrt(x + 1), 0.5) - 1 + u"
    system = System({"x": equation}, start=1, limits={"u": 50}, dt=0.1, time=time)
    stepper = kind(system)
    step = stepper.step_rows if kind is Stepper else stepper.step
    states = np.array([[-0.9 if time == "continuous" else -1.1], [0.0]])
    results, costs, crashed = step(states, np.array([[-50.0], [0.0]]))
    assert crashed.tolist() == [True, False]
    assert results.tolist() == states.tolist()
    assert costs.tolist() == [system.crash_cost, 0]
