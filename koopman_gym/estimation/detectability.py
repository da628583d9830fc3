"""Which motions near the target leave no trace in the readings."""

import numpy as np

from koopman_gym.koopman.controllability import UncontrollableMode, uncontrollable_modes
from koopman_gym.koopman.linear_quadratic import LinearQuadratic
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems.scales import Scales
from koopman_gym.systems.system import System

_NUDGE = 1e-5  # In scales, for derivatives by central differences
_ROUND_OFF = 1e-7  # Of a reading's change over a whole scale


def unseen_modes(system: System) -> list[UncontrollableMode]:
    """The linearisation's unobservable modes, the least stable first: the dual's uncontrollable
    ones. Each is named by the direction in which it moves the state."""
    sensors, nominal, sizes = system.sensors, system.nominal, system.scales.states
    if sensors.exactly_read[: system.n].all():
        return []
    A, _ = nominal.derived(SymbolicModel).jacobians(system.target, system.holding_input)
    if not np.isfinite(A).all():
        return []
    ahead, behind = (
        sensors.read(system.target + np.diag(side * _NUDGE * sizes)) for side in (1, -1)
    )
    slopes = np.nan_to_num(ahead - behind) / (2 * _NUDGE)  # (n, p), a scale of each state
    far = np.nan_to_num(sensors.read(system.target + np.diag(sizes)) - sensors.read(system.target))
    slopes[np.abs(slopes) < _ROUND_OFF * np.abs(far)] = 0.0
    count = len(sensors.names)
    dual = LinearQuadratic.on_state(
        A.T, slopes / sizes[:, None], np.eye(system.n), np.eye(count), system.discrete
    )
    return uncontrollable_modes(dual, Scales(1 / sizes, np.ones(count), 1.0), system.states)


def blind_spot(system: System) -> str | None:
    """A sentence on the unseen modes that do not die away, if there are any."""
    modes = [*dict.fromkeys(str(one) for one in system.derived(unseen_modes) if not one.stable)]
    if not modes:
        return None
    return (
        f"Near the target the readings ({', '.join(system.readings)}) cannot reveal a motion along "
        f"{', '.join(modes[:3])}, which does not die away: the plant is not detectable. No "
        "estimate of it can be trusted there. Add a sensor that sees it."
    )
