"""The agents that learn from data, on the suite: the tables and the picture of docs/learning.md.

python runs/benchmarks/from_data.py run       # About two hours on two cores. It resumes.
python runs/benchmarks/from_data.py report
"""

import functools
import json
import multiprocessing
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from timing import heading, row

import koopman_gym
from koopman_gym.plots.style import gap_axis
from koopman_gym.studies.suite import published_jobs
from koopman_gym.systems.catalogue import SUITE

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "runs/published/from-data.json"
PICTURE = ROOT / "docs/images/from-data.png"
SEEDS = (51, 52, 53)  # Of the agents. The first also gives the 100 starts. No tuning saw them.
COLUMNS = [
    ("sindy-mpc", 2000, 0.0),
    ("sindy-mpc", 10_000, 0.0),
    ("sindy-mpc", 10_000, 0.01),
    ("bilinear-mpc", 10_000, 0.0),
    ("koopman-mpc", 20_000, 0.0),
    ("deep-koopman", 50_000, 0.0),
]
ONLY_DRAWN = [("koopman-mpc", 2000, 0.0), ("bilinear-mpc", 2000, 0.0)]
LEAST, MOST = 1e-5, 1e3  # The gaps that the picture can show


@functools.cache
def lqr_on(env):
    return koopman_gym.evaluate(env, "lqr", 100, SEEDS[0], progress=False)


def run_one(job):
    env, agent, budget, noise, seed = job
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        lqr, began = lqr_on(env), time.process_time()
        try:
            made = koopman_gym.make_agent(agent, env, budget=budget, noise=noise, seed=seed)
        except koopman_gym.DesignError as error:
            return {"job": job, "refused": str(error)}
        seconds = time.process_time() - began
        result = koopman_gym.evaluate(env, made, 100, SEEDS[0], optimum=False, progress=False)
    return {
        "job": job,
        "gap": result.costs.sum() / lqr.optimal_costs.sum() - 1,
        "crashes": int(result.diverged.sum()),
        "lqr_gap": lqr.gap,
        "lqr_crashes": int(lqr.diverged.sum()),
        "warned": made.warning is not None,
        "design_seconds": round(seconds, 1),
        "peak_megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000,
    }


def load():
    return json.loads(RESULTS.read_text())["runs"] if RESULTS.exists() else []


def run():
    def urgency(job):
        env, agent, budget, noise, seed = job
        is_slow = agent == "sindy-mpc" and env == "Burgers"  # Its 100 starts take eight minutes.
        if seed == SEEDS[0] and not (is_slow and noise):
            return 0, (agent, budget, noise) in ONLY_DRAWN, not is_slow
        return 1 + is_slow, budget if agent == "sindy-mpc" else budget / 4, noise, seed

    runs = load()
    jobs = [[env, *column, seed] for column in COLUMNS for seed in SEEDS for env in SUITE]
    jobs += [[env, *column, SEEDS[0]] for column in ONLY_DRAWN for env in SUITE]
    jobs = [job for job in sorted(jobs, key=urgency) if all(job != one["job"] for one in runs)]
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for result in pool.imap_unordered(run_one, jobs):
            print(result, flush=True)
            runs.append(result)
            lines = ",\n".join(map(json.dumps, runs))
            RESULTS.write_text(f'{{"version": 1, "runs": [\n{lines}\n]}}\n')


def cell(runs):
    """The mean over the seeds, and how many there are if not all."""
    count = "" if len(runs) == len(SEEDS) else f" ({len(runs)})"
    if not runs or any("refused" in one for one in runs):
        return "refused" if runs else "not run"
    if crashes := sum(one["crashes"] for one in runs):
        return f"{crashes / len(runs):.2g} crashed{count}"
    percent = 100 * np.mean([one["gap"] for one in runs])
    size = f"{percent:,.0f}" if percent >= 9.95 else f"{percent:.2g}"
    return f"{'<0.01' if percent < 0.01 else '>10,000' if percent > 1e4 else size} %{count}"


def report():
    runs = load()

    def of(env, column):
        return [one for one in runs if one["job"][:4] == [env, *column]]

    titles = [f"`{a}`, {b:,}{' noisy' * bool(noise)}" for a, b, noise in COLUMNS]
    heading("environment", *titles, "`lqr`")
    for env in SUITE:
        first = of(env, COLUMNS[0])[0]
        lqr = [{"gap": first["lqr_gap"], "crashes": first["lqr_crashes"]}] * len(SEEDS)
        row(env, *(cell(of(env, column)) for column in COLUMNS), cell(lqr))
    slowest = (max(one["design_seconds"] for env in SUITE for one in of(env, c)) for c in COLUMNS)
    row("longest design", *(f"{seconds:.0f} s" for seconds in slowest), "")
    print(f"\nPeak memory: {max(one.get('peak_megabytes', 0) for one in runs)} MB")
    draw(of)


def draw(of):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 7.5), layout="constrained")
    panels = figure.subplots(3, 4, sharex=True, sharey=True)
    clean = sorted((column for column in COLUMNS + ONLY_DRAWN if not column[2]), key=lambda c: c[1])
    for env, axes in zip(SUITE, panels.flat, strict=True):
        for k, agent in enumerate(dict.fromkeys(name for name, _, _ in COLUMNS)):
            gaps = {
                c[1]: [one.get("gap", np.nan) for one in of(env, c)] for c in clean if c[0] == agent
            }
            medians = np.clip(
                [np.median(values or np.nan) for values in gaps.values()], LEAST, MOST
            )
            axes.loglog(list(gaps), medians, "o-", color=f"C{k}", label=agent)
        for agent, colour in (("td3", "C4"), ("ppo", "C5"), ("sac", "C9")):
            curves = [
                job["checkpoints"]
                for (e, a, _), job in published_jobs().items()
                if (e, a) == (env, agent)
            ]
            if curves:
                medians = np.median([[point["gap"] for point in curve] for curve in curves], axis=0)
                samples = [point["samples"] for point in curves[0]]
                axes.loglog(samples, np.clip(medians, LEAST, MOST), color=colour, lw=1, label=agent)
        lqr = min(of(env, COLUMNS[0])[0]["lqr_gap"], MOST)
        axes.axhline(lqr, color="black", ls=":", lw=1, label="lqr, from the equations")
        axes.set(title=env, yticks=[1e-4, 1e-2, 1, 100])
        gap_axis(axes.yaxis)
    figure.supxlabel("steps on the plant")
    figure.supylabel("gap to the optimum")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(PICTURE, dpi=90)


if __name__ == "__main__":
    {"run": run, "report": report}[sys.argv[1]]()
