"""Fits a map so that its simulation, and not its next step, follows the measurements.

Sensor noise then biases nothing, as no term is evaluated on a measured output. The record is cut
into segments, each simulated from a start that is fitted too. The method is Levenberg-Marquardt,
with the starts projected out segment by segment.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from koopman_gym.identification.measurements import Indices, Measurements
from koopman_gym.identification.narx.delay_map import DelayMap, Entry, tables_of
from koopman_gym.identification.terms import Lags, call_kernel
from koopman_gym.values import Array

_LEAST_DAMPING = 1e-12  # Round-off leaves no more of a Gram matrix with a unit diagonal.
_TRIALS = 8  # Of ever shorter steps
_CONVERGED = 2e-3  # The share of the cost that a step must remove, to be worth another
_STEEPER = 0.5
_LOST = 1e6  # In spreads; what a simulation that runs away counts as


@dataclass(frozen=True, eq=False)
class Simulation:
    """`series` begins with the fitted starts. `costs` are each segment's squared misses."""

    map: DelayMap
    series: Array
    jacobians: Array
    misses: Array
    costs: Array

    @property
    def cost(self) -> float:
        return float(self.costs.sum())


class Linearisation(NamedTuple):
    """The normal equations for weights times `norms`, and the step of the starts that goes with a
    step s of those: `start_step - start_slopes @ s`."""

    gram: Array
    gradient: Array
    norms: Array
    start_step: Array
    start_slopes: Array


class Segments:
    """Stretches of up to `length` steps. `measured` is a series, padded with zeros.

    Without `fits_starts`, a fit leaves the starts as they are. `row_weights` weight each row's
    miss; a row with less than 1 is assumed, not measured.
    """

    def __init__(
        self,
        data: Measurements,
        lags: Lags,
        length: int,
        spread: Array,
        fits_starts: bool = True,
        row_weights: Array | None = None,
    ) -> None:
        size = lags.outputs * len(spread)
        self._free = np.eye(size, size if fits_starts else 0)
        self.lags, self.spread, self.n, self.first = lags, spread, len(spread), lags.depth
        rows, lengths = _cut(data.runs(lags.depth + 1 + lags.lead), length)
        self.lengths, times = lengths, np.arange(lags.depth + 1 + lengths.max())
        inside = times <= lags.depth + lengths[:, None]
        places = (rows[:, None] + times) * inside
        self.measured = data.table[places] * inside[..., None]
        self._opening = slice(self.first + 1 - lags.outputs, self.first + 1)
        weights = np.ones((1, len(times))) if row_weights is None else row_weights[places]
        self._weights = weights[:, self._opening.start :, None] / spread
        self._scored = (inside & (weights == 1))[:, self._opening.start :]
        self.count = int(self._scored[:, lags.outputs :].sum()) * self.n

    def outputs(self, series: Array) -> Array:
        """The part of a series that is compared: its starts, and all that is simulated."""
        return series[:, self._opening.start :, : self.n]

    def starts(self, series: Array) -> Array:
        return series[:, self._opening, : self.n]

    def simulate(self, delay_map: DelayMap, starts: Array) -> Simulation:
        series = self.measured.copy()
        self.starts(series)[:] = starts
        jacobians = delay_map.run(series, self.first, self.lengths, self.lags.outputs)
        with np.errstate(all="ignore"):
            misses = self.outputs(self.measured - series) * self._weights
            costs = np.sum(np.fmin(np.abs(misses), _LOST) ** 2, axis=(1, 2))
        # No stable poles sum to more. A limit so steep would overshoot when hit harder.
        for i in range(self.n):
            steepest = np.abs(jacobians[:, :, i, 0, i]).max(axis=1)
            costs[steepest > self.lags.outputs + _STEEPER] += _LOST**2
        return Simulation(delay_map, series, jacobians, misses, costs)

    def with_best_starts(self, delay_map: DelayMap, rounds: int = 3) -> Simulation:
        """A simulation from the starts that suit this map best."""
        measured = self.starts(self.measured)
        at_rest = np.broadcast_to(measured.mean(axis=1, keepdims=True), measured.shape)
        # A hidden state's stand-in measurement may lie beyond a limit; the middle never does.
        middle = self.outputs(self.measured)[self._scored].mean(axis=0)
        rivals = [at_rest, np.broadcast_to(middle, measured.shape)]
        best = self._better(self.simulate(delay_map, measured), rivals)
        for _ in range(rounds):
            if (linear := self.linearise(best, ())) is None:
                break
            starts, step = self.starts(best.series), linear.start_step.reshape(measured.shape)
            best = self._better(best, [starts + step, starts + step / 3])
        return best

    def refined(self, simulation: Simulation, iterations: int, damping: float = 1e-7) -> Simulation:
        for _ in range(iterations):
            if (linear := self.linearise(simulation, simulation.map.entries)) is None:
                break
            for trial in range(_TRIALS):
                step = damped_step(linear.gram, linear.gradient, damping)
                moved = self.stepped(simulation, linear, step, 0.5**trial)
                if moved.cost < simulation.cost:
                    break
                damping *= 10
            else:
                break
            gain, simulation = 1 - moved.cost / simulation.cost, moved
            damping = max(damping / 30, _LEAST_DAMPING)
            if gain < _CONVERGED and trial < 2:
                break
        return simulation

    def stepped(
        self, simulation: Simulation, linear: Linearisation, step: Array, share: float = 1.0
    ) -> Simulation:
        starts, weights = self.starts(simulation.series), simulation.map.weights
        shift = (linear.start_step - linear.start_slopes @ step).reshape(starts.shape)
        delay_map = simulation.map.with_weights(weights + share * step / linear.norms)
        return self.simulate(delay_map, starts + share * shift)

    def linearise(self, simulation: Simulation, entries: Sequence[Entry]) -> Linearisation | None:
        """For the weights of these entries, which need not be the map's. None if it runs away."""
        if simulation.costs.max() >= _LOST**2:
            return None
        is_own = entries is simulation.map.entries
        table, equations = simulation.map.tables if is_own else tables_of(entries)
        forcing = table.values(simulation.series, self.first, self.lengths)
        return self.normal_equations(simulation.jacobians, forcing, equations, simulation.misses)

    def normal_equations(
        self, jacobians: Array, forcing: Array, equations: Indices, misses: Array
    ) -> Linearisation | None:
        """For `misses` as a mix of the responses to `forcing` (rows, steps, p) and the starts."""
        count, p, size = len(forcing), len(equations), self._free.shape[1]
        responses = np.zeros((*misses.shape, p + size))
        responses[:, : self.lags.outputs, :, p:] = self._free.reshape(
            self.lags.outputs, self.n, size
        )
        call_kernel("respond", jacobians, forcing, equations, self.lengths, responses)
        with np.errstate(all="ignore"):
            responses *= self._weights[..., None]
            responses, misses = responses.reshape(count, -1, p + size), misses.reshape(count, -1, 1)
            if not np.isfinite(np.vdot(responses, responses)):
                return None
        Q, R = np.linalg.qr(responses[..., p:])
        shared = Q.mT @ responses[..., :p]
        own = (responses[..., :p] - Q @ shared).reshape(misses.size, p)
        gram, inverse = own.T @ own, self._free @ np.linalg.pinv(R)
        norms = np.sqrt(gram.diagonal())
        norms[norms == 0] = np.inf
        return Linearisation(
            gram=gram / norms / norms[:, None],
            gradient=misses.ravel() @ own / norms,
            norms=norms,
            start_step=(inverse @ (Q.mT @ misses))[..., 0],
            start_slopes=inverse @ shared / norms,
        )

    def noise(self, simulation: Simulation) -> tuple[Array, Array]:
        """Standard deviations (n,) of the sensors' noise, and of kicks to each equation that would
        explain the rest of the misses."""
        misses = np.clip(np.nan_to_num(simulation.misses), -10, 10) * self.spread
        joined = self._scored[:, 1:]
        total = np.mean(misses[self._scored] ** 2, axis=0)
        sensors = np.minimum(np.mean(np.diff(misses, axis=1)[joined] ** 2, axis=0) / 2, total)
        # A filter that expected no kicks would stop heeding its sensors.
        left = np.maximum(total - sensors, sensors / 3) / self.spread**2
        equations = np.arange(self.n).repeat(8)
        kicks = np.random.default_rng(0).normal(size=(*simulation.jacobians.shape[:2], 8 * self.n))
        linear = self.normal_equations(simulation.jacobians, kicks, equations, simulation.misses)
        norms = np.full(len(equations), np.inf) if linear is None else linear.norms
        gains = np.mean(norms.reshape(self.n, -1) ** 2, axis=1) * self.n / self.count
        return np.sqrt(sensors), np.sqrt(left / gains)

    def effective_samples(self, simulation: Simulation) -> float:
        """How many independent samples the misses are worth, as neighbours move together."""
        misses = np.nan_to_num(simulation.misses[self._scored]).clip(-_LOST, _LOST)
        power = np.sum(np.abs(np.fft.rfft(misses, 2 * len(misses), axis=0)) ** 2, axis=1)
        covariances = np.fft.irfft(power)[: len(misses)]
        span = (
            2 * covariances[: np.argmax(covariances < 0) or None].sum() / (covariances[0] + 1e-300)
            - 1
        )
        return max(len(misses) / max(float(span), 1.0), 10.0)

    def visited(self, simulation: Simulation) -> Array:
        """(steps, lags, n): the outputs from which each step began; as measured, if it ran away."""
        series = simulation.series if simulation.cost < self.count else self.measured
        outputs, lags = self.outputs(series), self.lags.outputs
        windows = np.lib.stride_tricks.sliding_window_view(outputs, lags, axis=1)
        return np.asarray(windows[self._scored[:, lags - 1 :]].mT)

    def _better(self, simulation: Simulation, rivals: Sequence[Array]) -> Simulation:
        """With each segment's best start, of its own and the rivals'."""
        tried = [simulation, *(self.simulate(simulation.map, starts) for starts in rivals)]
        starts = np.array([self.starts(one.series) for one in tried])
        winners = np.argmin([one.costs for one in tried], axis=0)
        return self.simulate(simulation.map, starts[winners, np.arange(len(winners))])


def damped_step(gram: Array, gradient: Array, damping: float = _LEAST_DAMPING) -> Array:
    return np.linalg.solve(gram + damping * np.eye(len(gram)), gradient).astype(float)


def _cut(rows: Indices, length: int) -> tuple[Indices, Indices]:
    """The first row and the length of each piece, where runs of rows are cut evenly."""
    stretches = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    pieces = [p for run in stretches for p in np.array_split(run, -(-len(run) // length))]
    return np.array([piece[0] for piece in pieces]), np.array([len(piece) for piece in pieces])
