"""The inner loops of identification. This module is compiled by numba, never imported.

A `series` is (rows, time, outputs + inputs), in order of time. A step at time t reads what is
there up to t, and an input at t + 1; it writes the outputs at t + 1. `terms` is a `TermTable`.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from koopman_gym.compiler.native_call import call

if TYPE_CHECKING:
    from koopman_gym.compiler.jit import inner, outer

_TANH = 1  # Positions in `terms.SHAPES`
_HINGE = 2


@inner
def _factors(terms: Any, series: Any, b: int, t: int, values: Any, slopes: Any) -> None:
    """Each factor's value, and its derivative by the difference that it is a function of."""
    for f in range(len(terms.columns)):
        argument = -terms.offsets[f]
        for j in range(terms.orders[f] + 1):
            argument += terms.binomials[f, j] * series[b, t - terms.lags[f] - j, terms.columns[f]]
        argument *= terms.gains[f]
        value, slope = argument, terms.gains[f]
        if terms.shapes[f] == _TANH:
            value = np.tanh(argument)
            slope *= 1 - value * value
        elif terms.shapes[f] == _HINGE and argument < 0:
            value, slope = 0.0, 0.0
        values[f], slopes[f] = value, slope


@inner
def _product(factors: Any, p: int, degree: int, values: Any, without: int) -> float:
    product = 1.0
    for place in range(degree):
        if place != without:
            product *= values[factors[p, place]]
    return product


@outer
def evaluate(terms: Any, series: Any, first: int, lengths: Any, out: Any) -> None:
    """The terms (rows, steps, terms), from time `first` on."""
    values, slopes = np.empty(len(terms.columns)), np.empty(len(terms.columns))
    factors, degrees = terms.factors, terms.degrees
    for b in range(len(series)):
        for step in range(lengths[b]):
            _factors(terms, series, b, first + step, values, slopes)
            for p in range(len(terms.degrees)):
                out[b, step, p] = _product(factors, p, degrees[p], values, -1)


@outer
def run(
    terms: Any, equations: Any, weights: Any, series: Any, first: int, lengths: Any, jacobians: Any
) -> None:
    """Simulate. `jacobians` (rows, steps, n, lags, n) are filled in, unless there are no rows."""
    values, slopes = np.empty(len(terms.columns)), np.empty(len(terms.columns))
    columns, lags, orders, binomials = terms.columns, terms.lags, terms.orders, terms.binomials
    factors, degrees, n = terms.factors, terms.degrees, jacobians.shape[2]
    change = np.empty(n)
    for b in range(len(series)):
        for step in range(lengths[b]):
            t = first + step
            _factors(terms, series, b, t, values, slopes)
            for i in range(n):
                change[i] = 0.0
            for p in range(len(weights)):
                change[equations[p]] += weights[p] * _product(
                    terms.factors, p, terms.degrees[p], values, -1
                )
            for i in range(n):
                series[b, t + 1, i] = series[b, t, i] + change[i]
            if not len(jacobians):
                continue
            for i in range(n):
                jacobians[b, step, i, 0, i] = 1.0
            for p in range(len(weights)):
                for place in range(degrees[p]):
                    f = factors[p, place]
                    if columns[f] >= n:
                        continue
                    slope = weights[p] * slopes[f] * _product(factors, p, degrees[p], values, place)
                    for j in range(orders[f] + 1):
                        share = slope * binomials[f, j]
                        jacobians[b, step, equations[p], lags[f] + j, columns[f]] += share


@outer
def respond(jacobians: Any, forcing: Any, equations: Any, lengths: Any, out: Any) -> None:
    """The linearised response (rows, lags + steps, n, columns) to each column of `forcing`, added
    to its equation. The first `lags` times of `out` are given."""
    n, lags = jacobians.shape[2], jacobians.shape[3]
    for b in range(len(out)):
        for step in range(lengths[b]):
            for i in range(n):
                now = out[b, lags + step, i]
                for lag in range(lags):
                    for j in range(n):
                        slope = jacobians[b, step, i, lag, j]
                        earlier = out[b, lags + step - 1 - lag, j]
                        if slope != 0:
                            for column in range(len(now)):
                                now[column] += slope * earlier[column]
            for p in range(len(equations)):
                out[b, lags + step, equations[p], p] += forcing[b, step, p]


@outer
def integrate(substep: int, substeps: int, starts: Any, inputs: Any, out: Any) -> None:
    """States (rows, steps, n), where a step is so many calls of the machine code `substep`."""
    x = np.empty(starts.shape[1])
    for b in range(len(starts)):
        for i in range(len(x)):
            x[i] = starts[b, i]
        for step in range(inputs.shape[1]):
            for _ in range(substeps):
                call(substep, (x, inputs[b, step], x))
            for i in range(len(x)):
                out[b, step, i] = x[i]
