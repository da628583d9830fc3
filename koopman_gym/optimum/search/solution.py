"""The numerical optimum from one start, with what its reader must know."""

import json
import math
from dataclasses import asdict, dataclass, field, replace

from koopman_gym.simulation.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class NumericalSolution:
    """`cost` is that of an episode in the environment, or NaN with the reason in `failure`.

    Attributes:
        shaped_by: The bounds that bind, in words.
        doubt: Why a better optimum may well exist; it completes "The optimum ...".
        trajectory: The episode, unless this came from the cache.
    """

    cost: float = math.nan
    shaped_by: tuple[str, ...] = ()
    doubt: str | None = None
    failure: str | None = None
    trajectory: Trajectory | None = field(default=None, repr=False)

    def without_trajectory(self) -> "NumericalSolution":
        return replace(self, trajectory=None)

    def to_bytes(self) -> bytes:
        return json.dumps(asdict(self.without_trajectory())).encode()

    @classmethod
    def from_bytes(cls, stored: bytes) -> "NumericalSolution":
        fields = json.loads(stored)
        return cls(**fields | {"shaped_by": tuple(fields["shaped_by"])})
