"""Sensors and drawn parameters: what they cost in time, and what estimating them is worth.

    python runs/benchmarks/hidden.py speed
    python runs/benchmarks/hidden.py gaps [ID ...]

`gaps` takes about a quarter of an hour of one core.
"""

import argparse
import os
import warnings
from functools import partial

import numpy as np
from timing import figure, heading, rate_and_ratios, row, times, vector_env, vector_stepping

import koopman_gym
from koopman_gym import design
from koopman_gym.estimation.estimator import estimator_of, new_estimator
from koopman_gym.estimation.kalman import UNSCENTED, SigmaPoints
from koopman_gym.estimation.mixture import MixtureFilter
from koopman_gym.estimation.model import FilterModel
from koopman_gym.evaluation import units
from koopman_gym.systems.catalogue import HIDDEN
from koopman_gym.systems.informed import informed_states, informed_system

SEED, EPISODES = 31, 100
EXTENDED = SigmaPoints(spread=1e-3, curvature=False)
GAP_CASES = {
    **{name: (name, {}, "kooc") for name in HIDDEN[:2]},
    **{name: (name, {}, "nmpc") for name in HIDDEN[2:]},
    "SensedReactor, started hot": ("SensedReactor", {"start": {"T": (360, 370)}}, "lqr"),
}
FEWER_AT_FACE_VALUE = {"SensedCartPole": 10}  # Its noisy speeds make nmpc search at most steps.
EVERY_STATE = {"sensors": dict.fromkeys(("x", "v", "th", "w"), 0.01)}
STEP_CASES = [
    ("VariedDuffing", {}),
    ("VariedPlanarQuadrotor", {}),
    ("CartPole", {"vary": 0.1}),
    ("Reactor", {"vary": 0.01}),
    ("UnstableManifold", {"vary": 0.1}),
    ("SensedManifold", {}),
    ("SensedCascade", {}),
    ("SensedCartPole", {}),
    ("CartPole", EVERY_STATE),
    ("Duffing", {"sensors": {"x1": 0.01, "x2": 0.01}}),
    ("SensedReactor", {}),
]


class FaceValue:
    """An agent for the nominal plant that takes each reading for the truth.

    A state with no sensor is a difference of readings if it is their rate, and else what the
    nominal model predicts.
    """

    def __init__(self, name, system):
        self.agent, self.system = koopman_gym.make_agent(name, system.nominal), system
        self.read, rates = system.sensors.shown, [str(rate) for rate in system.expressions]
        self.rates = {
            system.states.index(rates[i]): i
            for i in self.read
            if rates[i] in system.states and rates[i] not in system.readings
        }

    def reset(self):
        self.agent.reset()
        self.last, self.expected = None, self.system.starts.middle

    def __call__(self, readings):
        system, x = self.system, self.expected.copy()
        x[self.read] = readings
        for rate, i in self.rates.items() if self.last is not None else ():
            x[rate] = system.difference(x, self.last)[i] / system.dt
        x = np.clip(system.wrapped(x), *system.bounds.T)
        action = self.agent.act(x)
        self.last, self.expected = x, design.step(system.nominal, x, action).state
        return action


def cell(score):
    crashes = score.diverged.sum()
    return f"{crashes} diverged" if crashes else units.gap(score.gap)


def filter_cell(system, score, points):
    """On the score's episodes: the rms error in scales, and the share within the band."""
    estimator, informed = new_estimator(system, points, adapt=True), informed_system(system)
    unread, errors, deviations = ~system.sensors.exactly_read, [], []
    for index, episode in enumerate(score.trajectories):
        drawn = np.array([values[index] for values in score.parameters.values()])
        readings = episode.states if episode.readings is None else episode.readings
        steps = zip([system.holding_input, *episode.inputs], readings, strict=True)
        memory = estimator.first_memory()
        for truth, step in zip(informed_states(episode.states, drawn), steps, strict=True):
            memory = estimator.step(memory, *step)
            errors.append(informed.difference(estimator.mean(memory), truth)[unread])
            deviations.append(np.linalg.norm(estimator.root(memory), axis=0)[unread])
    size = np.sqrt(np.mean((errors / informed.scales.states[unread]) ** 2))
    return f"{size:.3f}, {np.mean(np.abs(errors) < 2 * np.array(deviations)) * 100:.0f} %"


def gaps(names):
    columns = ["estimating", "`adapt=False`", "at face value", "unscented", "extended"]
    heading("id", "optimum", "agent", *columns)
    for label in names or GAP_CASES:
        name, keywords, agent = GAP_CASES[label]
        system = koopman_gym.load_system(name, **keywords)
        scored = partial(koopman_gym.evaluate, system, episodes=EPISODES, seed=SEED)
        score = scored(agent, trajectories=True)
        held = cell(scored(agent, options={"adapt": False})) if system.vary else ""
        count = FEWER_AT_FACE_VALUE.get(label, EPISODES)
        naive = cell(scored(FaceValue(agent, system), episodes=count))
        naive += f" (on {count})" if count < EPISODES else ""
        filters = [filter_cell(system, score, points) for points in (UNSCENTED, EXTENDED)]
        row(label, score.optimum_kind, f"`{agent}`", cell(score), held, naive, *filters)


def filter_stepping(system, estimator, steps):
    law = design.FeedbackLaw.from_expressions(system, [0 * system.state_symbols[0]] * system.m)
    start = system.sample_starts(np.random.default_rng(0), 1)[0]
    episode = design.simulate(system, start, law)
    readings = episode.states if episode.readings is None else episode.readings
    given = list(zip([system.holding_input, *episode.inputs], readings, strict=True))[:steps]

    def work():
        memory = estimator.first_memory()
        for action, reading in given:
            memory = estimator.step(memory, action, reading)

    return work, len(given)


def speed(_):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    heading("plant", "draws", "noisy sensors", "million steps a second", "time, over the nominal's")
    for name, keywords in STEP_CASES:
        system = koopman_gym.load_system(name, **keywords)
        ours, nominal = (
            vector_stepping(*vector_env("KoopmanGym/Custom-v0", system=one), 200)
            for one in (system, system.nominal)
        )
        rate, ratio = rate_and_ratios(ours, nominal)
        counts = (len(system.vary), np.count_nonzero(system.sensors.noise))
        row(name, *map(str, counts), figure(rate / 1e6), times(1 / ratio))
    heading("filter of", "states and draws", "a step", "the same filter in NumPy takes")
    for name in HIDDEN:
        system = koopman_gym.load_system(name)
        filters = estimator_of(system), MixtureFilter(FilterModel(system, UNSCENTED, adapt=True))
        rate, ratio = rate_and_ratios(*(filter_stepping(system, one, 100) for one in filters))
        row(name, str(system.n + len(system.vary)), units.duration(1 / rate), times(ratio))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=["speed", "gaps"])
    parser.add_argument("ids", nargs="*")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    {"speed": speed, "gaps": gaps}[arguments.section](arguments.ids)
