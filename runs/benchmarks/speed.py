"""Speed beside peers, as ratios measured in one run.

    python runs/benchmarks/speed.py [steps] [noise] [scoring] [start-up]

Each pair is timed in alternation, and the median of the rounds' ratios is reported, so that a
change in the machine's load falls on both sides.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

import control
import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np

import koopman_gym
from koopman_gym.systems.catalogue import CATALOGUE

jax.config.update("jax_enable_x64", True)

EPISODES = 20_000
# For each system: the agent, and the peers' own copies of the equations and of the observables.
CASES = {
    "UnstableManifold": (
        "kooc",
        lambda x1, x2, u: (-0.1 * x1, x2 - x1**2 + u),
        lambda x1, x2: (x1, x2, x1**2),
    ),
    "BilinearManifold": (
        "lqr",
        lambda x1, x2, u: (0.1 * x1 + u, x1**2 - x2),
        lambda x1, x2: (x1, x2),
    ),
    "Duffing": (
        "lqr",
        lambda x1, x2, u: (x2, x1 - x1**3 - 0.5 * x2 + u),
        lambda x1, x2: (x1, x2),
    ),
    "Pendulum": (
        "lqr",
        lambda x1, x2, u: (x2, jnp.sin(x1) - 0.1 * x2 + u),
        lambda x1, x2: (x1, x2),
    ),
}
OWN_PLANT = koopman_gym.System(
    {"a": "b + 0.2*tanh(a)", "b": "-sin(a) - 0.3*b*exp(-a^2) + u"},
    start=2,
    limits={"u": 2},
    dt=0.05,
)


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def rate_and_ratio(ours, peer, rounds=7):
    """`ours` and `peer` are (function, units of work that it does)."""
    ours[0](), peer[0]()
    rates = [[count / seconds(work) for work, count in (ours, peer)] for _ in range(rounds)]
    return np.median(rates, axis=0)[0], statistics.median(a / b for a, b in rates)


def race(label, unit, ours, peer):
    rate, ratio = rate_and_ratio(ours, peer)
    print(f"| {label} | {rate:,.0f} {unit} | {ratio:,.1f} |", flush=True)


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


def vector_stepping(env_id, count=4096, steps=200, **keywords):
    envs = gym.make_vec(env_id, count, vectorization_mode="vector_entry_point", **keywords)
    envs.reset(seed=0)
    actions = [envs.action_space.sample() for _ in range(50)]

    def work():
        for step in range(steps):
            envs.step(actions[step % 50])

    return work, count * steps


def python_control_episodes(system, law, rates, starts):
    def update(t, y, _, parameters):
        u = np.clip(law(y[0], y[1]), *system.limits[0])
        return [*rates(y[0], y[1], u), y[0] ** 2 + y[1] ** 2 + u**2]

    loop = control.nlsys(update, None, states=3, inputs=0)
    times = system.dt * np.arange(system.steps + 1)
    return lambda: [control.input_output_response(loop, times, 0, [*x, 0]) for x in starts]


def jax_episodes(system, law, rates, starts, by_columns):
    """Two Runge-Kutta 4 substeps with the input held, and no check of errors or bounds.

    The usual form maps a scan of one state vector over the starts. XLA does better when each
    component is an array of its own, so that form is raced too.
    """
    substeps = 2
    h, pack = system.dt / substeps, tuple if by_columns else jnp.stack

    def step(y, _):
        u = jnp.clip(law(y[0], y[1]), *system.limits[0])

        def slope(y, k=(0, 0, 0), share=0.0):
            x1, x2 = y[0] + share * k[0], y[1] + share * k[1]
            return pack((*rates(x1, x2, u), x1**2 + x2**2 + u**2))

        for _ in range(substeps):
            k1 = slope(y)
            k2 = slope(y, k1, h / 2)
            k3 = slope(y, k2, h / 2)
            k4 = slope(y, k3, h)
            y = jax.tree.map(
                lambda y, a, b, c, d: y + h / 6 * (a + 2 * (b + c) + d), y, k1, k2, k3, k4
            )
        return y, None

    def episode(y):
        return jax.lax.scan(step, y, None, length=system.steps)[0][2]

    run = jax.jit(episode if by_columns else jax.vmap(episode))
    first = jnp.pad(starts, ((0, 0), (0, 1)))
    first = tuple(first.T) if by_columns else first
    return lambda: run(first).block_until_ready()


def scoring(name):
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
        race(f"`evaluate`, {name} / python-control", "episodes/s", (ours, EPISODES), (peer, 10))
    for form in ("vmap", "by columns"):
        peer = jax_episodes(system, law, rates, result.starts, form != "vmap")
        error = np.max(np.abs(peer() - result.costs) / (1 + result.costs))
        label = f"`evaluate`, {name} / JAX scan, {form} (costs differ by {error:.0e})"
        race(label, "episodes/s", (ours, EPISODES), (peer, EPISODES))


def python(*arguments):
    with tempfile.TemporaryDirectory() as folder:
        cold = {**os.environ, "KOOPMAN_GYM_CACHE": folder}
        command = [sys.executable, *arguments]
        return subprocess.run(command, env=cold, cwd=folder, check=True, capture_output=True).stdout


def start_up(label, ours, peer):
    pairs = [[seconds(lambda a=a: python(*a)) for a in (ours, peer)] for _ in range(3)]
    ratio = statistics.median(a / b for a, b in pairs)
    print(f"| {label} | {np.median(pairs, axis=0)[0]:.2f} s | {ratio:.2f} |", flush=True)


def seeded_reset(env_id):
    envs = gym.make_vec(env_id, 4096, vectorization_mode="vector_entry_point")
    return lambda: [envs.reset(seed=0) for _ in range(20)], 20


LONGEST_STEP = """
import time, gymnasium as gym, koopman_gym
for name in ("Duffing", "VanDerPol", "FluidFlow"):
    envs, times = gym.make_vec(f"KoopmanGym/{name}-v0", 4096), []
    envs.reset(seed=0)
    for _ in range(1500):
        actions, began = envs.action_space.sample(), time.perf_counter()
        envs.step(actions)
        times.append(time.perf_counter() - began)
    print(f"{name}, cold: first step {times[0]:.1f} s, longest after it {max(times[1:]):.4f} s")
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


def steps():
    print("| id | thousand steps/s | / Pendulum-v1 | million vector steps/s | / CartPole-v1 |")
    peers = stepping("Pendulum-v1"), vector_stepping("CartPole-v1")
    for name in [*CATALOGUE, "Custom"]:
        env_id, keywords = (
            f"KoopmanGym/{name}-v0",
            {"system": OWN_PLANT} if name == "Custom" else {},
        )
        rate, ratio = rate_and_ratio(stepping(env_id, **keywords), peers[0])
        many, lead = rate_and_ratio(vector_stepping(env_id, **keywords), peers[1])
        print(
            f"| {name} | {rate / 1e3:.0f} | {ratio:.2g} | {many / 1e6:.3g} | {lead:.2g} |",
            flush=True,
        )
    rate, ratio = rate_and_ratio(seeded_reset("KoopmanGym/Duffing-v0"), seeded_reset("CartPole-v1"))
    print(f"reset(seed=0): {1e3 / rate:.2f} ms, {1 / ratio:.1f} times CartPole's")
    print(python("-c", LONGEST_STEP).decode())


def noise():
    print("| id, noise on every state | million vector steps/s | time / that without noise |")
    for name in ("UnstableManifold", "TuMap", "Duffing", "CartPole", "Cascade"):
        env_id = f"KoopmanGym/{name}-v0"
        pair = (vector_stepping(env_id, steps=100, noise=size) for size in (0.05, 0))
        rate, ratio = rate_and_ratio(*pair)
        print(f"| {name} | {rate / 1e6:.3g} | {1 / ratio:.2f} |", flush=True)
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "koopman_gym", "compare", "LargeCascade"]
        cold = os.environ | {"KOOPMAN_GYM_CACHE": cache}
        taken = seconds(lambda: subprocess.run(command, env=cold, check=True))
    print(f"`compare LargeCascade`, cold: {taken:.0f} s")


def starting_up():
    imports = (("-c", f"import {module}") for module in ("koopman_gym", "gymnasium"))
    start_up("`import koopman_gym` / `import gymnasium`", *imports)
    compare = ("-m", "koopman_gym", "compare", "UnstableManifold", "--x0=-5,5", "--plot=a.png")
    start_up("README `compare`, cold / `import control`", compare, ("-c", "import control"))
    print(python("-c", SCALING).decode())


if __name__ == "__main__":
    parts = {
        "steps": steps,
        "noise": noise,
        "scoring": lambda: list(map(scoring, CASES)),
        "start-up": starting_up,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
