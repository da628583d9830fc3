"""`analyze`: a system's invariant subspace and its spectrum, or why there is none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from koopman_gym.analysis import checks
from koopman_gym.analysis.obstacles import Obstacle, find_obstacle
from koopman_gym.errors import InputError
from koopman_gym.estimation.detectability import blind_spot, unseen_modes
from koopman_gym.expressions.formatting import format_number, format_sum
from koopman_gym.koopman import coordinates as changes
from koopman_gym.koopman.carleman import Truncation, carleman
from koopman_gym.koopman.closure import closure_under_noise, find_closure
from koopman_gym.koopman.controllability import UncontrollableMode, uncontrollable_modes
from koopman_gym.koopman.linear_quadratic import is_exact, lifted
from koopman_gym.koopman.model import KoopmanModel
from koopman_gym.koopman.sizes import lifted_scales
from koopman_gym.koopman.spectrum import Eigenfunction, eigenfunctions
from koopman_gym.reference.hidden import why_informed
from koopman_gym.simulation.symbolic import linearised
from koopman_gym.systems.lookup import system_of
from koopman_gym.systems.system import System
from koopman_gym.values import Array, whole_number

HORIZONS = (1, 3, 10, 30)

_INPUT = {
    "linear": "The input enters linearly, so LQR on the observables (KOOC) is optimal.",
    "bilinear": "The input enters bilinearly: it multiplies observables. KOOC drops the products.",
    "nonlinear": "The input takes the observables out of the subspace; it closes only for u = 0.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """Print it to read it. `model` is None where no invariant subspace was found."""

    system: System
    model: KoopmanModel | None
    _obstacle: Obstacle | None

    @property
    def closed(self) -> bool:
        return self.model is not None

    @property
    def verdict(self) -> str:
        if self._obstacle is not None:
            return self._obstacle.reason
        return f"The state lies in a Koopman-invariant subspace of size {len(self.observables)}."

    @property
    def observables(self) -> tuple[str, ...]:
        return self.model.observables if self.model else ()

    @property
    def references(self) -> tuple[str, ...]:
        """The states that no input reaches."""
        return tuple(compress(self.system.states, self.system.references))

    @property
    def K(self) -> Array:
        return self._closed_model().K

    @cached_property
    def eigenfunctions(self) -> list[Eigenfunction]:
        """Callable and printable, each with its `eigenvalue`; the slowest first."""
        return eigenfunctions(self.model) if self.model else []

    @cached_property
    def uncontrollable(self) -> list[UncontrollableMode]:
        """The lifted modes that the input does not reach at the target.

        A subspace that the input leaves says nothing of its reach. These are then the modes of the
        plant's linearisation.
        """
        return self._unreached_modes or []

    @cached_property
    def _unreached_modes(self) -> list[UncontrollableMode] | None:
        """None where there is no linear model to judge."""
        system, model = self.system, self.model
        if model is None:
            return None
        if model.input_kind == "nonlinear":
            lq, scales = linearised(system).without_constant(), system.scales
        else:
            lq = lifted(model).without_constant()
            scales = lifted_scales(system, model.lift, len(lq.A))
        if not (np.isfinite(lq.A).all() and np.isfinite(lq.B).all()):
            return None
        return uncontrollable_modes(lq, scales, self.observables[: len(lq.A)])

    @property
    def unobservable(self) -> list[UncontrollableMode]:
        """The modes of the linearisation at the target that leave no trace in the readings."""
        return list(self.system.derived(unseen_modes))

    def intrinsic(self) -> KoopmanModel:
        """The model on its eigenfunctions phi1, phi2, ..., which decouples it."""
        return changes.intrinsic(self._closed_model())

    def in_coordinates(self, coordinates: Mapping[str, object]) -> KoopmanModel:
        """The model on named functions of the state. Each may use the names before it."""
        return changes.in_coordinates(self._closed_model(), coordinates)

    def check_eigenfunction(self, function: object) -> checks.EigenfunctionCheck:
        """Test a function of the state, such as `"exp(-1/x)"`. It need not be in any subspace."""
        return checks.check_eigenfunction(self.system, function)

    def carleman(self, order: int) -> Truncation:
        """The truncation to monomials of degree `order` and less."""
        return carleman(self.system, order)

    def carleman_errors(self, orders: Sequence[int], horizons: Sequence[int] = HORIZONS) -> Array:
        """A row an order and a column a number of steps: the median relative error."""
        steps = [whole_number(horizon, "A horizon", most=100_000) for horizon in horizons]
        if not (len(orders) and steps):
            raise InputError("Give at least one order and one horizon.")
        return checks.prediction_errors([self.carleman(order) for order in orders], steps)

    def summary(self) -> dict[str, Any]:
        model, informed = self.model, bool(why_informed(self.system))
        return {
            "version": 1,
            "env": self.system.name,
            "closed": self.closed,
            "proven": self._obstacle is None or self._obstacle.proven,
            "verdict": self.verdict,
            "observables": list(self.observables),
            "K": model.K.tolist() if model else [],
            "B": model.B.tolist() if model else [],
            "noise": self.system.noise.tolist(),
            "kick": model.kicks.mean.tolist() if model and model.kicks else None,
            "input": model.input_kind if model else None,
            "exact_optimum": model is not None and is_exact(model) and not informed,
            "informed": informed,
            "readings": list(self.system.readings),
            "vary": {name: list(ends) for name, ends in self.system.vary.items()},
            "references": list(self.references),
            "eigenfunctions": [
                {"eigenvalue": _pair(f.eigenvalue), "function": str(f), "rank": f.rank}
                for f in self.eigenfunctions
            ],
            "uncontrollable": [*map(_mode_summary, self.uncontrollable)],
            "unobservable": [*map(_mode_summary, self.unobservable)],
        }

    def __repr__(self) -> str:
        return f"<Analysis of {self.system.name}: {self.verdict}>"

    def __str__(self) -> str:
        parts = [f"{self.system.name}\n{indent(self.system)}", self.verdict]
        if self.model is not None:
            parts[-1] += f"\n{indent(self.model)}"
            if self.model.kicks is not None:
                parts.append(_kick_text(self.observables, self.model.kicks.mean))
            parts.append(self._spectrum_text())
        if self.model is not None and self.system.m:
            parts.append(f"{_input_text(self.model)}\n{self._reach_text()}")
        if self.system.m and self.system.references.any():
            parts.append(
                f"No input reaches {', '.join(self.references)}. Such states are references, "
                "which lqr and kooc feed forward."
            )
        if self.system.is_hidden:
            parts.append(self._hidden_text())
        return "\n\n".join(parts)

    def _hidden_text(self) -> str:
        system, lines = self.system, ["All that is for the nominal plant, with its state in view."]
        if (reason := why_informed(system)) is not None:
            lines.append(
                f"The best policy with the readings is not known, as {reason}. So the optimum is "
                "informed: a gap includes the price of not knowing, and may never reach 0."
            )
        elif not system.sensors.exactly_read.all():
            lines.append(
                "Given the readings, the other states are Gaussian. So the optimum stays exact: it "
                "is KOOC on a Kalman filter's mean."
            )
        if self.unobservable:
            lines += ["Unobservable at the target:", *dict.fromkeys(map(indent, self.unobservable))]
            lines.append(blind_spot(system) or "These die away, so the plant is detectable.")
        elif system.sensors.declared:
            lines.append("The linearisation at the target is observable from the readings.")
        return "\n".join(lines)

    def _reach_text(self) -> str:
        if self._unreached_modes is None:
            return "The equations have no derivative at the target, so its reach is not judged."
        if self._closed_model().input_kind == "nonlinear":
            all_reached = "The plant's linearisation at the target is controllable."
            heading = "Uncontrollable in the plant's linearisation at the target:"
        else:
            all_reached = "Every lifted mode is controllable."
            heading = "Uncontrollable at the target:"
        modes = [f"{mode}{'' if mode.stable else ', not stable'}" for mode in self.uncontrollable]
        return "\n".join([heading, *map(indent, modes)]) if modes else all_reached

    def _spectrum_text(self) -> str:
        functions = self.eigenfunctions
        values = [format_number(f.eigenvalue, 6) for f in functions]
        when = ", between kicks" if self._closed_model().kicks else ""
        lines = [f"Eigenvalues and eigenfunctions{when}:"]
        for value, f in zip(values, functions, strict=True):
            mark = f"   (generalised, rank {f.rank})" if f.rank > 1 else ""
            lines.append(f"  {value:>{max(map(len, values))}}   {f}{mark}")
        for root in dict.fromkeys(f.eigenvalue for f in functions):
            ranks = [f.rank for f in functions if f.eigenvalue == root]
            repeated = f"The eigenvalue {format_number(root, 6)} is repeated"
            if max(ranks) > 1:
                lines.append(
                    f"{repeated} and resonant: K has a Jordan block, so an eigenfunction is "
                    "missing.\nA generalised one stands in. Those of lower rank drive it, which "
                    "multiplies its exponential by a power of t."
                )
            elif len(ranks) > 1:
                lines.append(f"{repeated}: any combination of its eigenfunctions is one too.")
        return "\n".join(lines)

    def _closed_model(self) -> KoopmanModel:
        if self.model is None:
            raise InputError(f"{self.verdict} A Carleman truncation gives an approximate model.")
        return self.model


def analyze(env: object, max_size: int | None = None) -> Analysis:
    """The Koopman analysis of an environment, its id, a system file or a System.

    The search stops at `max_size` observables: by default 64, or 8 a state if that is more.
    """
    system = system_of(env)
    if max_size is None:
        closure = system.derived(closure_under_noise)
    else:
        closure = closure_under_noise(system, max_size)
    if closure.model is not None:
        return Analysis(system, closure.model, None)
    if (between_kicks := find_closure(system, max_size).model) is not None:
        reason = (
            f"Without noise a subspace of size {len(between_kicks.K)} closes. But a kick takes its "
            f"observables out of it, and none of up to size {closure.size} was found that it keeps."
        )
        return Analysis(system, None, Obstacle(reason, proven=False))
    return Analysis(system, None, find_obstacle(system, closure.size))


def _kick_text(observables: Sequence[str], mean: Array) -> str:
    changed = [
        f"E[{name}] = {format_sum(row, observables, 6)}"
        for name, row, unit in zip(observables, mean, np.eye(len(mean)), strict=True)
        if (row != unit).any()
    ]
    heading = "It is invariant under the noise too. The kick after each step"
    if not changed:
        return f"{heading} changes no observable on average."
    return "\n".join([f"{heading} gives, on average:", *map(indent, changed)])


def _input_text(model: KoopmanModel) -> str:
    if model.input_kind != "linear" or is_exact(model):
        return _INPUT[model.input_kind]
    if model.kicks is not None and model.kicks.spread_depends_on_input(model.K, model.B):
        return (
            "The input enters linearly. But it changes how widely a kick spreads the observables, "
            "so KOOC need not be optimal."
        )
    cause = "a term's error lies outside it" if model.term_weights is None else "an angle wraps"
    return (
        f"The input enters linearly. But the cost is not quadratic on the subspace, as {cause}, so "
        "KOOC need not be optimal."
    )


def indent(content: object) -> str:
    return "  " + str(content).replace("\n", "\n  ")


def _mode_summary(mode: UncontrollableMode) -> dict[str, Any]:
    eigenvalue = _pair(mode.eigenvalue)
    return {"observable": mode.observable, "eigenvalue": eigenvalue, "stable": mode.stable}


def _pair(value: complex) -> list[float]:
    return [value.real, value.imag]
