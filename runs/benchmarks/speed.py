"""Speed beside peers, as Markdown tables of ratios measured in one run.

    python runs/benchmarks/speed.py [steps] [first-steps] [make] [noise] [scoring] [start-up]

Ours and its peers are timed in turn, and the median of the rounds' ratios is reported, so that a
change in the machine's load falls on both sides. The sections on steps run on one core, where the
platform can see to that. Each section has a process of its own.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
from functools import partial

import gymnasium as gym
import jax_peer
import numpy as np
from scoring_peers import CASES, jax_episodes, python_control_episodes
from timing import (
    ENVS,
    figure,
    heading,
    rate_and_ratios,
    row,
    seconds,
    times,
    vector_env,
    vector_stepping,
)

import koopman_gym
from koopman_gym.simulation.compiled import CompiledStepper
from koopman_gym.systems.catalogue import CATALOGUE, HIDDEN

MOST_STACKED = 12  # States. More are no quicker in one array, and take long to compile.
PEER_SECONDS = 0.05  # Of a round of the JAX environment, whose time does not depend on its states
EPISODES = 20_000
OWN_PLANT = koopman_gym.System(
    {"a": "b + 0.2*tanh(a)", "b": "-sin(a) - 0.3*b*exp(-a^2) + u"},
    start=2,
    limits={"u": 2},
    dt=0.05,
)


def race(label, ours, peer):
    rate, ratio = rate_and_ratios(ours, peer)
    row(label, figure(rate), times(ratio))


def stepping(env_id, steps=2000, **keywords):
    env = gym.make(env_id, **keywords)
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def work():
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return work, steps


def visited(envs, actions, length, count=4000):
    """About `count` steps from episodes of this length, as rows of states, inputs, and next states
    with costs. They are without kicks, and none is a crash."""
    system = envs.unwrapped.system
    rows = slice(1 + count // length)
    states, inputs = [envs.reset(seed=0)[0][rows]], []
    for action in itertools.islice(itertools.cycle(actions), length):
        inputs.append(action[rows])
        states.append(envs.step(action)[0][rows])
    x, u = np.vstack(states[:-1]), np.vstack(inputs)
    reached, costs, crashed = system.derived(CompiledStepper).step(x, u)
    return x[~crashed], u[~crashed], np.column_stack([reached, costs])[~crashed]


def jax_stepping(envs, actions, length):
    """The peer in its quicker form, and its substeps for the first `length` steps of an episode."""
    system = envs.unwrapped.system
    substeps = jax_peer.fewest_substeps(system, *visited(envs, actions, length))
    starts, forms = envs.reset(seed=0)[0], []
    for stacked in (False, True) if system.n <= MOST_STACKED else (False,):
        step_all = jax_peer.stepping(system, starts, actions, substeps, stacked)
        forms.append((min(seconds(partial(step_all, 1)) for _ in range(3)), step_all))
    duration, step_all = min(forms, key=lambda form: form[0])
    steps = 1 + int(PEER_SECONDS / duration)
    return (lambda: step_all(steps), ENVS * steps), substeps


def score(name):
    agent, rates, lift = CASES[name]
    env = gym.make(f"KoopmanGym/{name}-v0")
    system, gain = env.unwrapped.system, koopman_gym.make_agent(agent, env).gain[0]
    exact = agent == "kooc"  # No peer finds optima, so only the free ones are asked for.

    def law(x1, x2):
        return -sum(k * y for k, y in zip(gain, lift(x1, x2), strict=True))

    def ours():
        return koopman_gym.evaluate(env, agent, episodes=EPISODES, optimum=exact)

    result = ours()
    if name != "Pendulum":  # Its sine is JAX's.
        peer = python_control_episodes(system, law, rates, result.starts[:10])
        race(f"{name}, to python-control", (ours, EPISODES), (peer, 10))
    for form in ("vmap", "by columns"):
        peer = jax_episodes(system, law, rates, result.starts, form != "vmap")
        error = np.max(np.abs(peer() - result.costs) / (1 + result.costs))
        label = f"{name}, to a JAX scan, {form} (costs differ by {error:.0e})"
        race(label, (ours, EPISODES), (peer, EPISODES))


def python(*arguments):
    with tempfile.TemporaryDirectory() as folder:
        cold = {**os.environ, "KOOPMAN_GYM_CACHE": folder}
        command = [sys.executable, *arguments]
        return subprocess.run(command, env=cold, cwd=folder, check=True, capture_output=True).stdout


def start_up(label, ours, peer):
    pairs = [[seconds(lambda a=a: python(*a)) for a in (ours, peer)] for _ in range(3)]
    ratio = np.median([a / b for a, b in pairs])
    row(label, f"{np.median(pairs, axis=0)[0]:.2f} s", times(ratio))


def seeded_reset(env_id):
    envs, _ = vector_env(env_id)
    return lambda: [envs.reset(seed=0) for _ in range(20)], 20


LONGEST_STEP = """
import time, gymnasium as gym, koopman_gym
for name in ("Duffing", "VanDerPol", "FluidFlow"):
    began = time.perf_counter()
    envs, times = gym.make_vec(f"KoopmanGym/{name}-v0", 4096), []
    envs.reset(seed=0)
    envs.step(envs.action_space.sample())
    first = time.perf_counter() - began
    for _ in range(1500):
        actions, began = envs.action_space.sample(), time.perf_counter()
        envs.step(actions)
        times.append(time.perf_counter() - began)
    print(f"{name}, cold: {first:.1f} s to the first step's end; then at most {max(times):.4f} s")
"""

SCALING = """
import time, koopman_gym
koopman_gym.evaluate("UnstableManifold", "kooc", episodes=1000)
for episodes in (100_000, 1_000_000):
    began = time.perf_counter()
    koopman_gym.evaluate("UnstableManifold", "kooc", episodes=episodes).gap_interval
    print(f"{episodes:,} episodes: {time.perf_counter() - began:.2f} s;", end=" ")
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(f"peak memory, compilation included: {int(peak.split()[1]) / 1000:.0f} MB")
"""


def keep_to_one_core():
    """Before JAX starts its threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def steps(ids):
    keep_to_one_core()
    heading(
        *("id", "`step`, thousands a second", "to Pendulum-v1", "vector `step`, millions a second"),
        *("to vector CartPole-v1", "to JAX", "JAX's substeps"),
    )
    pendulum, cart_pole = stepping("Pendulum-v1"), vector_stepping(*vector_env("CartPole-v1"), 100)
    for name in ids:
        env_id = f"KoopmanGym/{name}-v0"
        keywords = {"system": OWN_PLANT} if name == "Custom" else {}
        envs, actions = vector_env(env_id, **keywords)
        system = envs.unwrapped.system
        # Steps get harder as random actions drive the state out, so a round has whole episodes.
        single = rate_and_ratios(stepping(env_id, 5 * system.steps, **keywords), pendulum)
        peer, substeps = jax_stepping(envs, actions, system.steps)
        many = rate_and_ratios(vector_stepping(envs, actions, system.steps + 1), cart_pole, peer)
        row(
            "a plant with sin, exp and tanh" if name == "Custom" else name,
            *(figure(single[0] / 1e3), times(single[1]), figure(many[0] / 1e6)),
            *(times(many[1]), times(many[2]), "" if system.discrete else str(substeps)),
        )


def first_steps(_):
    """Random actions have not yet driven the state out, so the peer needs far fewer substeps."""
    keep_to_one_core()
    heading("id", "steps after a reset", "millions a second", "to JAX", "JAX's substeps")
    for name, length in itertools.product(("Burgers", "Reactor", "Cascade"), (1, 5, 20)):
        envs, actions = vector_env(f"KoopmanGym/{name}-v0")
        peer, substeps = jax_stepping(envs, actions, length)
        step_all, count = vector_stepping(envs, actions, length)
        rate, ratio = rate_and_ratios((partial(after_reset, envs, step_all), count), peer)
        row(name, str(length), figure(rate / 1e6), times(ratio), str(substeps))


def after_reset(envs, work):
    envs.reset()
    work()


def make(_):
    deltas = itertools.count(0.5, 1e-4)

    def with_new_values():
        for delta in itertools.islice(deltas, 20):
            env = gym.make("KoopmanGym/Duffing-v0", delta=delta)
            env.reset(seed=0)
            env.step(np.zeros(1))

    heading("work", "ms", "to the peer's time")
    made = (lambda: [gym.make("Pendulum-v1") for _ in range(200)], 200)
    rate, ratio = rate_and_ratios((with_new_values, 20), made)
    label = "`gym.make` of Duffing with a new `delta`, `reset` and `step`, to making Pendulum-v1"
    row(label, figure(1e3 / rate), times(1 / ratio))
    rate, ratio = rate_and_ratios(*map(seeded_reset, ("KoopmanGym/Duffing-v0", "CartPole-v1")))
    row("vector `reset(seed=0)`, to CartPole-v1's", figure(1e3 / rate), times(1 / ratio))


def noise(_):
    heading(
        "id, with noise on every state", "vector `step`, millions a second", "time, to no noise"
    )
    for name in ("UnstableManifold", "TuMap", "Duffing", "CartPole", "Cascade"):
        pair = (vector_env(f"KoopmanGym/{name}-v0", noise=size) for size in (0.05, 0))
        rate, ratio = rate_and_ratios(*(vector_stepping(*made, 100) for made in pair))
        row(name, figure(rate / 1e6), times(1 / ratio))


def scoring(_):
    heading("`evaluate`", "episodes a second", "to the peer")
    for name in CASES:
        score(name)


def starting_up(_):
    heading("with a cold cache", "time", "to the peer's time")
    imports = (("-c", f"import {module}") for module in ("koopman_gym", "gymnasium"))
    start_up("`import koopman_gym`, to `import gymnasium`", *imports)
    compare = ("-m", "koopman_gym", "compare", "UnstableManifold", "--x0=-5,5", "--plot=a.png")
    start_up("the README's `compare`, to `import control`", compare, ("-c", "import control"))
    taken = seconds(lambda: python("-m", "koopman_gym", "compare", "LargeCascade"))
    row("`compare LargeCascade`", f"{taken:.0f} s", "")
    print(f"\n{python('-c', LONGEST_STEP).decode()}\n{python('-c', SCALING).decode()}")


SECTIONS = {
    "steps": steps,
    "first-steps": first_steps,
    "make": make,
    "noise": noise,
    "scoring": scoring,
    "start-up": starting_up,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    known = [name for name in CATALOGUE if name not in HIDDEN]  # hidden.py times the others.
    parser.add_argument("--ids", default=",".join([*known, "Custom"]), help="for `steps`")
    arguments = parser.parse_args()
    chosen = arguments.sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section {min(unknown)}; choose from {', '.join(SECTIONS)}")
    if len(chosen) == 1:
        SECTIONS[chosen[0]](arguments.ids.split(","))
    else:
        for section in chosen:
            subprocess.run([sys.executable, __file__, section, "--ids", arguments.ids], check=True)
