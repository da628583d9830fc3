"""The models that real_rigs.py sets beside koopman-gym's. They use nothing of it.

Run as a script, it calls the function that is named, on arguments pickled by real_rigs.py.
"""

import contextlib
import itertools
import pickle
import sys
import time
import warnings

import numpy as np

PAST = 50

# Lags, degree, terms, and whether to model the noise; for one input, and for several
FROLS_SETTINGS = (
    [
        *itertools.product([2], [3], [6, 12], [False, True]),
        *itertools.product([4], [3], [10, 20], [False]),
        *itertools.product([10], [2], [15, 30], [False]),
        (20, 1, 40, False),
        (40, 1, 80, False),
    ],
    [(2, 2, 30, False), (2, 3, 40, False), (4, 2, 60, False), (10, 1, 40, False)],
)


def error_of(predicted, measured, whole):
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.mean((predicted - measured) ** 2, axis=0)) / whole.std(axis=0)
    return float(np.nan_to_num(errors.mean(), nan=np.inf, posinf=np.inf))


def least_squares(log, order, lead, features):
    """A function that continues outputs (windows, time, n) from time `first`, in place."""

    def rows(y, u):
        return features(np.hstack([y.reshape(len(y), -1), u.reshape(len(u), -1)]))

    y, u = log
    k = np.arange(order, len(y))[:, None]
    weights = np.linalg.lstsq(
        rows(y[k + np.arange(-order, 0)], u[k + np.arange(-order, lead)]), y[order:]
    )[0]

    def simulate(y, u, first):
        with np.errstate(all="ignore"):
            for t in range(first, y.shape[1]):
                y[:, t] = rows(y[:, t - order : t], u[:, t - order : t + lead]) @ weights
        return y[:, first:]

    return simulate


def with_constant(values):
    return np.hstack([np.ones((len(values), 1)), values])


def best_arx(log, fresh):
    """Of ten orders up to 50, with and without the input of the same sample."""
    y, u = fresh
    fits = (
        least_squares(log, order, lead, with_constant)
        for order, lead in itertools.product((1, 2, 3, 4, 6, 10, 15, 20, 30, 50), (0, 1))
    )
    return min(error_of(fit(y[None].copy(), u[None], PAST)[0], y[PAST:], y) for fit in fits)


def quadratic(log, test, starts, steps):
    """Plain least squares on all products of two among four samples of the outputs and inputs."""

    def products(values):
        values = with_constant(values)
        first, second = np.triu_indices(values.shape[1])
        return values[:, first] * values[:, second]

    (y, u), rows = test, starts[:, None] + np.arange(-3, steps + 1)
    predicted = least_squares(log, 4, 0, products)(y[rows], u[rows], 4)
    return error_of(np.vstack(predicted), np.vstack(y[rows[:, 4:]]), y)


def sysidentpy_narx(log, fresh):
    """FROLS over lags, degrees and sizes, one model an output. The error, and the CPU seconds.

    It has no term for the same sample's input, so it is also given the input a sample early. It
    simulates one output at a time, so each output's model has only the inputs and its own past.
    """
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    began, (y, u), (fresh_y, fresh_u) = time.process_time(), log, fresh
    m = u.shape[1]
    errors = np.full(y.shape[1], np.inf)
    cases = itertools.product(range(len(errors)), (0, 1)[: 1 + (m == 1)], FROLS_SETTINGS[m > 1])
    for i, early, (lags, degree, terms, unbiased) in cases:
        x, fresh_x = (
            (np.roll(v, -early, axis=0) - u.mean(axis=0)) / u.std(axis=0) for v in (u, fresh_u)
        )
        own, fresh_own = ((v[:, [i]] - y[:, i].mean()) / y[:, i].std() for v in (y, fresh_y))
        model = FROLS(
            ylag=lags,
            xlag=lags if m == 1 else [list(range(1, lags + 1))] * m,
            order_selection=False,
            n_terms=terms,
            estimator=LeastSquares(unbiased=unbiased, uiter=10),
            basis_function=Polynomial(degree=degree),
        )
        with contextlib.suppress(ValueError, IndexError, np.linalg.LinAlgError):
            model.fit(X=x, y=own)
            first = PAST - model.max_lag
            predicted = model.predict(X=fresh_x[first:], y=fresh_own[first:PAST])
            error = error_of(predicted[model.max_lag :], fresh_own[PAST:], fresh_own)
            errors[i] = min(errors[i], error)
    return float(errors.mean()), time.process_time() - began


def best_pykoop(log, test, starts, steps):
    """Over degrees, delays, the order of those two liftings, and lifting each state anew or not."""
    import pykoop
    from sklearn.preprocessing import MaxAbsScaler

    (y, u), scores = test, {}
    truth = np.vstack([y[k + 1 : k + 1 + steps] for k in starts])
    settings = [(*pair, False) for pair in itertools.product((1, 2, 3), (0, 3, 8))]
    for degree, delays, across in [*settings, (2, 1, True), (2, 3, True)]:
        lifts = [
            ("powers", pykoop.PolynomialLiftingFn(degree)),
            ("delays", pykoop.DelayLiftingFn(delays, delays)),
        ][:: -1 if across else 1]
        scale = ("scale", pykoop.SkLearnLiftingFn(MaxAbsScaler()))
        model = pykoop.KoopmanPipeline([scale, *lifts], pykoop.Edmd())
        model.fit(np.hstack(log), n_inputs=u.shape[1])
        for relift in (True, False):
            with pykoop.config_context(skip_validation=True), contextlib.suppress(ValueError):
                windows = ((y[k - delays : k + 1], u[k - delays : k + steps + 1]) for k in starts)
                paths = [
                    model.predict_trajectory(*w, relift_state=relift)[-steps:] for w in windows
                ]
                label = f"degree {degree}{' across' * across}, {delays} delays"
                scores[label, relift] = error_of(np.vstack(paths), truth, y)
    best = min(scores, key=scores.get)
    return scores[best], best[0]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with contextlib.redirect_stdout(sys.stderr):
        result = globals()[sys.argv[1]](*pickle.load(sys.stdin.buffer))
    pickle.dump(result, sys.stdout.buffer)
