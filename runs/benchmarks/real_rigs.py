"""From one log of a rig with hidden states to a model and a controller, beside peers.

    python runs/benchmarks/real_rigs.py free-run [RIG ...] | edmd [PATH/faster.csv] | control

koopman-gym runs with its defaults. Each peer gets the best of its settings, judged on the very data
that it is scored on. The peers may be in another environment: set PEERS to its Python.
SEEDS sets how many logs of each rig there are.
"""

import os
import pickle
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from peers import PAST, best_arx, error_of
from rigs import RIGS

import koopman_gym
from koopman_gym.logs.reading import Columns, read_episodes

SEEDS = range(int(os.environ.get("SEEDS", 3)))  # The defaults were tuned on seeds from 100 up.
FRESH = 50  # Added to a seed, for the log that a model is tested on

# The true plants, with the same cost on the measured state as the identified ones get.
TASKS = {
    "circuit": {
        "equations": {"y": "v", "v": "w^2*(u - y - 5.3*y^3) - 0.1*w*v"},
        "parameters": {"w": 2 * np.pi * 70},
        "start": {"y": (-0.2, 0.2), "v": 0},
        "limits": {"u": (-0.12, 0.12)},
        "target": {"y": 0.05, "v": 0},
        "R": 1.0,
        "steps": 100,
    },
    "heater": {
        "equations": {
            "y": "(h - y)/20",
            "h": "(0.7*u - (h - 21) - 1.5e-9*((h + 273)^4 - 294^4))/160",
        },
        "start": {"y": (25, 60), "h": (25, 60)},
        "limits": {"u": (0, 100)},
        "target": {"y": 45, "h": 45},
        "R": 0.01,
        "steps": 400,
    },
}


def peer(name, *arguments):
    """Calls a function of peers.py in the peers' own Python."""
    command = [os.environ.get("PEERS", sys.executable), Path(__file__).with_name("peers.py"), name]
    done = subprocess.run(
        command, input=pickle.dumps(arguments), stdout=subprocess.PIPE, check=True
    )
    return pickle.loads(done.stdout)


def row(*cells):
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |")
    sys.stdout.flush()


def free_run():
    """From 50 samples of a fresh log to its end; RMS error over the output's deviation."""
    row("rig", "seed", "default", "held out", "best ARX", "SysIdentPy", "noise", "s", "peer's s")
    for name in sys.argv[2:] or RIGS:
        for seed in SEEDS:
            rig = RIGS[name]
            log, (y, u) = rig.log(seed), rig.log(seed + FRESH)
            began = time.process_time()
            model = koopman_gym.identify(*log, rig.dt)
            seconds = time.process_time() - began
            error = error_of(model.predict(y[:PAST], u[:-1]), y[PAST:], y)
            theirs, their_seconds = peer("sysidentpy_narx", log, (y, u))
            noise = float(np.mean(rig.noise / y.std(axis=0)))
            errors = (error, model.held_out.error, best_arx(log, (y, u)), theirs, noise)
            row(name, seed, *errors, seconds, their_seconds)


def windows_error(model, y, u, starts, steps):
    past = 10
    predicted = [
        model.predict(y[k + 1 - past : k + 1], u[k + 1 - past : k + steps]) for k in starts
    ]
    return error_of(np.vstack(predicted), np.vstack([y[k + 1 : k + 1 + steps] for k in starts]), y)


def edmd():
    """The arm over 25 steps of a fresh log; FASTER over 50 steps of its second half."""
    cases = []
    for seed in SEEDS[:1]:
        log, fresh = RIGS["arm"].log(seed), RIGS["arm"].log(seed + FRESH)
        cases.append(("arm", log, fresh, np.arange(10, 4970, 100), 25))
    for path in sys.argv[2:]:
        recording = read_episodes([Path(path)], Columns(["y", "d"], ["u"], "t"))
        (y,), (u,) = recording.states, recording.inputs
        half = len(y) // 2
        starts = np.linspace(half + 10, len(y) - 51, 20).astype(int)
        cases.append(("FASTER", (y[:half], u[:half]), (y, u), starts, 50))
    row("data", "edmd", "default", "dmd", "pykoop", "its setting", "quadratic least squares")
    for label, log, test, starts, steps in cases:
        models = (koopman_gym.identify(*log, 1.0, method) for method in ("edmd", "auto", "dmd"))
        ours = [windows_error(model, *test, starts, steps) for model in models]
        problem = (log, test, starts, steps)
        row(label, *ours, *peer("best_pykoop", *problem), peer("quadratic", *problem))


def true_plant(name):
    """The System, starts at rest, and the settings that give a model's System the same task."""
    task = TASKS[name]
    plant = koopman_gym.System(**task, dt=RIGS[name].dt, Q=[1, 0])
    levels = np.linspace(*task["start"]["y"], 8)
    starts = np.column_stack([levels, levels * (name == "heater")])
    settings = {key: task[key] for key in ("R", "limits", "steps")}
    return plant, starts, settings | {"target": task["target"]["y"]}


def control():
    """The agent sees only the noisy sensor. The optimum knows the equations and the whole state."""
    row("rig", "seed", "lqr", "nmpc", "zero")
    for name in TASKS:
        rig, (plant, starts, settings) = RIGS[name], true_plant(name)
        for seed in SEEDS:
            model = koopman_gym.identify(*rig.log(seed), rig.dt, state_names=["y"])
            system = model.to_system(**settings)
            agents = [koopman_gym.make_agent(agent, system) for agent in ("lqr", "nmpc", "zero")]
            results = (
                koopman_gym.evaluate(plant, Sensed(agent, rig, seed), x0=starts) for agent in agents
            )
            row(name, seed, *(f"{100 * result.gap:.2f} %" for result in results))


class Sensed:
    def __init__(self, agent, rig, seed):
        self.agent, self.rig, self.rng = agent, rig, np.random.default_rng(seed)
        self.reset = agent.reset

    def __call__(self, state):
        return self.agent.act(self.rig.read(state, self.rng))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"free-run": free_run, "edmd": edmd, "control": control}[sys.argv[1]]()
