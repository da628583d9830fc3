"""Controllers on plants that differ from their models. Each part prints a Markdown table.

python runs/benchmarks/real_plants.py loads motor furuta pid hjb

`loads` needs a C compiler, and `furuta` do-mpc, from the dependency group `benchmark`.
"""

import sys
import time
import warnings
from pathlib import Path

import casadi
import numpy as np
from loaded_rigs import LOADED
from scipy.optimize import differential_evolution
from timing import figure, heading, row

import koopman_gym
from koopman_gym import design, evaluate, load_system, make_agent
from koopman_gym.agent.c_check import compiled_policy
from koopman_gym.agent.interface import policy_of
from koopman_gym.compiler.c_code import DOUBLE, FLOAT
from koopman_gym.evaluation.units import gap
from koopman_gym.simulation.compiled import CompiledStepper

PLANTS = Path(__file__).parents[2] / "tests" / "plants"
SEED = 41  # The defaults were chosen on seeds 0 to 7, and 50.


def loads():
    """Errors are root mean squares over the last eighth of a run, in deviations of the sensor."""
    heading("rig", "R", "agent", "not offset-free", "offset-free", "C, double", "in float32")
    for name, rig in LOADED.items():
        model = rig.identified(SEED)
        for R in (1, 0.01):
            plain, free = (
                model.to_system(target=rig.target, R=R, offset_free=f) for f in (False, True)
            )
            for kind in ("lqr", "nmpc", "pid"):
                agent = make_agent(kind, free)
                before = rig.run(policy_of(make_agent(kind, plain)), SEED + 1)
                after, in_c = rig.run(policy_of(agent), SEED + 1), ["", ""]
                if kind != "nmpc":
                    with compiled_policy(agent, DOUBLE) as policy:
                        apart = rig.run(policy, SEED + 1).inputs - after.inputs
                    with compiled_policy(agent, FLOAT) as policy:
                        single = rig.run(policy, SEED + 1)
                    in_c = [f"{np.abs(apart).max():.1g}", figure(single.error)]
                row(name, f"{R:g}", f"`{kind}`", figure(before.error), figure(after.error), *in_c)


def motor():
    nominal = load_system(PLANTS / "motor.toml")
    heading("the plant", "the agent is told", "diverged", "gap", "diverged with `margin=0`")
    cases = {
        "nominal": (nominal, True),
        "`vary=0.05`": (nominal.replace(vary=0.05), True),
        "resistance 1 % low": (nominal.replace(Rs=0.396), False),
        "inductance 10 % low": (nominal.replace(Lq=0.0018), False),
        "currents read with noise 0.1 A": (
            nominal.replace(sensors={"id": 0.1, "iq": 0.1, "w": 1}),
            True,
        ),
    }
    for name, (plant, is_told) in cases.items():
        model = plant if is_told else nominal
        score = evaluate(plant, make_agent("nmpc", model), 100, SEED)
        bare = evaluate(plant, make_agent("nmpc", model, margin=0), 100, SEED, optimum=False)
        counts = (str(one.diverged.sum()) for one in (score, bare))
        row(name, "yes" if is_told else "no", next(counts), gap(score.gap), next(counts))


def furuta():
    """From hanging down, and four other starts near that. Times are of the first second."""
    nominal = load_system(PLANTS / "furuta.toml")
    weak = nominal.replace(Rm=8.4 / 0.9)
    starts = nominal.sample_starts(np.random.default_rng(SEED), 100)
    starts = np.vstack([[0, 3.1, 0, 0], starts[np.abs(starts[:, 1]) > 2][:4]])
    agents = {
        "`nmpc`": make_agent("nmpc", nominal),
        "`nmpc`, told `vary` of the resistance": make_agent(
            "nmpc", nominal.replace(vary={"Rm": (7, 10)})
        ),
        "do-mpc, 100 steps ahead": DoMPC(nominal, 100),
    }
    heading("controller", "first step, ms", "median, ms", "worst later, ms", "swung up", "costs")
    row(
        "the optimum of the weak motor",
        *[""] * 4,
        listed(koopman_gym.optimal_cost(weak, x) for x in starts),
    )
    for name, agent in agents.items():
        timed = Timed(agent)
        score = evaluate(weak, timed, x0=starts, optimum=False, trajectories=True)
        ms = [1e3 * np.array(episode) for episode in timed.episodes if episode][: len(starts)]
        later = np.concatenate([episode[1:100] for episode in ms])
        times = (
            np.median([episode[0] for episode in ms]),
            np.median(later),
            max(e[1:].max() for e in ms),
        )
        is_up = [not one.diverged and abs(one.states[-1, 1]) < 0.05 for one in score.trajectories]
        costs = listed(np.where(score.diverged, np.nan, score.costs))
        row(name, *map(figure, times), f"{sum(is_up)} of {len(starts)}", costs)


def listed(costs):
    return ", ".join("crash" if np.isnan(cost) else f"{cost:.0f}" for cost in costs)


class Timed:
    def __init__(self, agent):
        self.agent, self.episodes = agent, []

    def reset(self):
        self.agent.reset()
        self.episodes.append([])

    def __call__(self, x):
        began = time.perf_counter()
        action = self.agent.act(x)
        self.episodes[-1].append(time.perf_counter() - began)
        return action


class DoMPC:
    """On the same model, cost, limits and terminal cost. Its bounds are soft, and IPOPT is warm
    started."""

    def __init__(self, system, horizon):
        import do_mpc

        model, step = do_mpc.model.Model("discrete"), design.casadi_step(system)
        x, u = model.set_variable("_x", "x", (4, 1)), model.set_variable("_u", "u")
        model.set_rhs("x", step(x, u)[0])
        model.setup()
        x, u, (_, terminal) = model.x["x"], model.u["u"], design.local_regulator(system)
        error = casadi.vertcat(x[0], casadi.atan2(casadi.sin(x[1]), casadi.cos(x[1])), x[2:])
        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = horizon, system.dt
        mpc.settings.supress_ipopt_output()
        mpc.settings.nlpsol_opts |= {"ipopt.warm_start_init_point": "yes", "ipopt.mu_init": 1e-3}
        mpc.settings.nlpsol_opts |= {"ipopt.tol": 1e-4, "ipopt.max_iter": 200}
        mpc.set_objective(mterm=error.T @ terminal @ error, lterm=step(x, u)[1])
        mpc.set_rterm(u=0)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = system.limits[0]
        reach = 0.95 * system.bounds[0, 1]
        mpc.set_nl_cons("arm", x[0] ** 2, reach**2, soft_constraint=True, penalty_term_cons=1e3)
        mpc.setup()
        self.system, self.last = system, None

    def reset(self):
        self.last = None

    def act(self, observation):
        mpc, x = self.mpc, np.array(observation)
        if self.last is None:
            mpc.reset_history()
            mpc.x0, mpc.u0 = x, np.zeros(1)
            mpc.set_initial_guess()
        else:
            x = self.system.wrapped(x, self.last)  # Its model's angle runs on past pi.
        self.last = x
        return mpc.make_step(x[:, None]).ravel()


def pid():
    """The search has a PID of its own in NumPy, and sees the very starts that are scored."""
    heading("plant", "`pid`", "the search", "`pid` costs more by", "`lqr`")
    oven = LOADED["oven"].identified(SEED).to_system(target=60, R=0.01)
    cases = {
        "Duffing": (load_system("Duffing"), lambda x: x[:, :1]),
        "Reactor": (load_system("Reactor"), lambda x: x[:, 1:]),
        "servo": (load_system(PLANTS / "servo.toml"), lambda x: x[:, :1]),
        "the oven's model": (oven, lambda x: x[:, :1]),
        "wood-berry": (load_system(PLANTS / "wood-berry.toml"), lambda x: x[:, :4:2] + x[:, 1:4:2]),
        "satellite": (load_system(PLANTS / "satellite.toml"), lambda x: x[:, 1:4]),
    }
    for name, (system, read) in cases.items():
        agent = make_agent("pid", system)
        own, lqr = (evaluate(system, one, 50, SEED, optimum=False) for one in (agent, "lqr"))
        best = searched_cost(system, read, own.starts, agent.gains)
        costs = (f"{cost:.5g}" for cost in (own.mean_cost, best, lqr.mean_cost))
        row(name, next(costs), next(costs), gap(own.mean_cost / best - 1), next(costs))


def searched_cost(system, read, starts, near):
    """Differential evolution, within a factor of 30 of the gains that it is `near`, down to 0."""
    step, (low, high), dt = system.derived(CompiledStepper).step, system.limits.T, system.dt
    sizes = np.array([[*gains.values()] for gains in near.values()])
    sizes[:, 3] = np.maximum(sizes[:, 3], dt)

    def costs(points):
        gains = np.sinh(points.T).reshape(-1, system.m, 4) * sizes / 10
        kp, ki, kd, tf = np.moveaxis(gains.repeat(len(starts), axis=0), -1, 0)
        x = np.tile(starts, (len(gains), 1))
        last = read(system.target[None]) - read(x)
        integral, rate, total = 0 * last, 0 * last, 0.0
        for _ in range(system.steps):
            error = read(system.target[None]) - read(x)
            rate, last = (tf * rate + error - last) / (tf + dt), error
            u = system.holding_input + kp * error + integral + ki * dt * error + kd * rate
            integral += ki * dt * error * ((u - u.clip(low, high)) * ki * error <= 0)
            x, cost, crashed = step(x, u.clip(low, high))
            total = total + np.where(crashed, np.inf, cost)
        return np.nan_to_num(total.reshape(len(gains), -1).mean(axis=1), nan=np.inf)

    box = [(-6.4, 6.4), (-6.4, 6.4), (-6.4, 6.4), (0, 6.4)] * system.m
    settings = {"maxiter": 60 * system.m, "popsize": 8, "tol": 1e-4, "polish": False, "rng": SEED}
    with np.errstate(all="ignore"):
        return differential_evolution(
            costs, box, vectorized=True, updating="deferred", **settings
        ).fun


def hjb():
    """Its own check, beside a score on fresh starts."""
    heading(
        "plant",
        "diverged of 2,000",
        "mean gap",
        "worst gap",
        "on 200 fresh starts: diverged",
        "mean gap",
        "worst gap",
    )
    for source in ("CartPole", "PlanarQuadrotor", PLANTS / "furuta.toml"):
        system = load_system(source)
        agent = make_agent("koopman-hjb", system)
        score = evaluate(system, agent, 200, SEED)
        costs, optima = score.costs[~score.diverged], score.optimal_costs[~score.diverged]
        own = (agent.details()["diverged_trials"], agent.estimated_gap, agent.worst_gap)
        fresh = (score.diverged.sum(), costs.sum() / optima.sum() - 1, (costs / optima).max() - 1)
        row(system.name, *(cell for n, *gaps in (own, fresh) for cell in (str(n), *map(gap, gaps))))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:]:
        {"loads": loads, "motor": motor, "furuta": furuta, "pid": pid, "hjb": hjb}[part]()
