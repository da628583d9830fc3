"""Simulated measurements of the catalogue's polynomial systems, and their true coefficients."""

import numpy as np
import sympy

from koopman_gym import load_system
from koopman_gym.expressions.formatting import monomial_name
from koopman_gym.simulation.policy import ByStep
from koopman_gym.simulation.trajectory import simulate

# Starts, inputs and dt are the control example's unless the system would then blow up or alias.
PROTOCOLS = {
    "UnstableManifold": {},
    "QuadraticManifold": {},
    "QuarticManifold": {},
    "PolynomialManifold": {},
    "RotatedManifold": {},
    "BilinearManifold": {},
    "Duffing": {},
    "FluidFlow": {},
    "VanDerPol": {"start": (-1, 1)},
    "Lorenz": {"start": None, "push": 75, "dt": 0.01},
    "FiniteTimeBlowup": {"start": (-3, 0), "push": 3},
    "DiscreteManifold": {},
    "TuMap": {},
    "LogisticMap": {"start": None, "push": 0.03},
}


def measure(name, seed, noise):
    """States, inputs and dt (None for a map). `noise` is a share of each state's deviation."""
    protocol = {"start": (-3, 3), "push": 5, "dt": 0.02} | PROTOCOLS[name]
    system = load_system(name, steps=99)
    dt = None if system.discrete else protocol["dt"]
    system = system.replace(dt=dt or 1, start=protocol["start"])
    rng, states, inputs = np.random.default_rng(seed), [], []
    for start in system.sample_starts(rng, 40):
        held = rng.uniform(-1, 1, (10, 1)).repeat(10, axis=0) * protocol["push"]
        episode = simulate(system, start, ByStep(lambda k, _, held=held: held[k].tolist()))
        kept = len(episode.inputs) - episode.diverged  # The crash's own sample is clipped.
        states.append(episode.states[: kept + 1])
        inputs.append(episode.inputs[:kept])
    spread = np.vstack(states).std(axis=0)
    return [x + noise * spread * rng.standard_normal(x.shape) for x in states], inputs, dt


def true_terms(name):
    """{(equation, term): coefficient}, with the default names x1, x2, ... and u."""
    system = load_system(name)
    names = [*(f"x{i + 1}" for i in range(system.n)), "u"]
    return {
        (names[i], monomial_name(names, powers)): float(value)
        for i, f in enumerate(system.equations.values())
        for powers, value in sympy.Poly(f, *system.state_symbols, *system.input_symbols).terms()
    }


def judge(equations, truth):
    """Whether the terms are right, and the largest relative error of a true coefficient."""
    found = {(x, term): value for x, terms in equations.items() for term, value in terms.items()}
    errors = [abs(found.get(key, 0) / value - 1) for key, value in truth.items()]
    return found.keys() == truth.keys(), max(errors)
