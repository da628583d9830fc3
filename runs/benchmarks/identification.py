"""Identification beside pysindy and pykoop.

    python runs/benchmarks/identification.py sindy | kooc-data | scale

koopman-gym runs with its defaults. pysindy is told the true degree, and for each system and noise
level gets the best of its settings, chosen against the true equations on other seeds.
"""

import itertools
import resource
import sys
import time
import warnings

import numpy as np
from experiments import PROTOCOLS, judge, measure, true_terms

import koopman_gym

SEEDS, TUNING_SEEDS = range(10), range(100, 102)
THRESHOLDS = (0.01, 0.02, 0.04, 0.08, 0.2, 0.5)


def pysindy_problem(states, inputs, dt, degree, form):
    """The regression that pysindy builds: terms, left-hand sides and the terms' names."""
    import pysindy

    kind, size = form
    library, method = pysindy.PolynomialLibrary(degree), None
    longest = max(map(len, states))
    kept = [i for i, x in enumerate(states) if kind != "weak" or len(x) == longest]
    x, u = [states[i] for i in kept], [np.vstack([inputs[i], inputs[i][-1:]]) for i in kept]
    if kind == "weak":
        np.random.seed(0)  # noqa: NPY002  pysindy places its test functions with it.
        grid = dt * np.arange(longest)
        library = pysindy.WeakPDELibrary(
            library, spatiotemporal_grid=grid, K=20, H_xt=size * grid[-1]
        )
    elif kind == "smoothed":
        method = pysindy.SmoothedFiniteDifference(smoother_kws={"window_length": size})
    optimizer = pysindy.STLSQ(threshold=0)
    names = [*(f"x{i + 1}" for i in range(x[0].shape[1])), "u"]
    if kind == "map":
        model = pysindy.DiscreteSINDy(optimizer, library).fit(x, t=1, u=u, feature_names=names)
        sides = np.vstack([part[1:] for part in x])
    else:
        model = pysindy.SINDy(optimizer, library, method).fit(x, t=dt, u=u, feature_names=names)
        differentiate = library.convert_u_dot_integral if kind == "weak" else None
        sides = np.vstack(
            [differentiate(p) if differentiate else model.differentiation_method(p, dt) for p in x]
        )
    return (
        np.asarray(optimizer.Theta_),
        np.asarray(sides),
        [n.replace(" ", "*") for n in model.get_feature_names()],
    )


def pysindy_equations(problem, threshold):
    import pysindy

    terms, sides, names = problem
    rows = pysindy.STLSQ(threshold=threshold, alpha=1e-8).fit(terms, sides).coef_
    return {
        f"x{i + 1}": {n: c for n, c in zip(names, row, strict=True) if c}
        for i, row in enumerate(rows)
    }


def tuned_pysindy(name, noise, truth):
    degree = max(sum(int(f.partition("^")[2] or 1) for f in term.split("*")) for _, term in truth)
    data = [measure(name, seed, noise) for seed in TUNING_SEEDS]
    forms = [
        ("plain", 0),
        ("smoothed", 11),
        ("smoothed", 21),
        ("weak", 0.1),
        ("weak", 0.25),
        ("weak", 0.4),
    ]
    scores = {}
    for form in forms if data[0][2] else [("map", 0)]:
        problems = [pysindy_problem(*d, degree, form) for d in data]
        for threshold in THRESHOLDS:
            right, errors = zip(
                *(judge(pysindy_equations(p, threshold), truth) for p in problems), strict=True
            )
            scores[form, threshold] = (-sum(right), np.mean(errors))
    form, threshold = min(scores, key=scores.get)
    return form[0], lambda *d: pysindy_equations(pysindy_problem(*d, degree, form), threshold)


def sindy():
    print("| system | noise | right terms | error | pysindy: right | error | form |")
    print("| --- " * 7 + "|")
    for name, noise in itertools.product(sys.argv[2:] or PROTOCOLS, (0, 0.05, 0.1)):
        truth, data, cells = true_terms(name), [measure(name, seed, noise) for seed in SEEDS], []
        form, peer = tuned_pysindy(name, noise, truth)
        for fit in (lambda *d: koopman_gym.identify(*d).equations, peer):
            right, errors = zip(*(judge(fit(*d), truth) for d in data), strict=True)
            cells += [f"{sum(right)}", f"{100 * np.median(errors):.2g} %"]
        print(f"| {name} | {100 * noise:g} % | {' | '.join(cells)} | {form} |", flush=True)


def kooc_data():
    print(
        "| environment | worst gap of 5 seeds | with 1 % noise | crashes |\n" + "| --- " * 4 + "|"
    )
    for name in [n for n in PROTOCOLS if "Manifold" in n and "Bilinear" not in n] + ["TuMap"]:
        runs = [
            [
                koopman_gym.evaluate(name, "kooc-data", seed=s, options={"noise": noise})
                for s in range(5)
            ]
            for noise in (0, 0.01)
        ]
        gaps = " | ".join(f"{100 * max(r.gap for r in group):.1g} %" for group in runs)
        crashes = sum(r.details["crashes_while_exploring"] for group in runs for r in group)
        print(f"| {name} | {gaps} | {crashes} |", flush=True)


def scale():
    """Lorenz with 1 % noise, in episodes of 500 samples."""
    system, rng = koopman_gym.load_system("Lorenz"), np.random.default_rng(0)
    inputs = rng.uniform(-50, 50, (2000, 50, 1)).repeat(10, axis=1)
    states = np.empty((2000, 500, 3))
    states[:, 0], h = system.sample_starts(rng, 2000), system.dt
    for k in range(499):
        x, u = states[:, k], inputs[:, k]
        k2 = system.f(x + h / 2 * (k1 := system.f(x, u)), u)
        k3 = system.f(x + h / 2 * k2, u)
        states[:, k + 1] = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + system.f(x + h * k3, u))
    states += 0.01 * states.std(axis=(0, 1)) * rng.standard_normal(states.shape)
    for method, count in itertools.product(("sindy", "edmd"), (500, 1000, 2000)):
        began = time.perf_counter()
        model = koopman_gym.identify(states[:count], inputs[:count], h, method)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
        print(
            f"{model!r}: {model.samples:,} rows, {time.perf_counter() - began:.1f} s, peak so far "
            f"{peak:.0f} MB"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The peers warn of every threshold that removes a term.
    {"sindy": sindy, "kooc-data": kooc_data, "scale": scale}[sys.argv[1]]()
