"""What every method of identification offers. The rule in `choice.py` knows no more of one."""

from dataclasses import dataclass
from typing import Protocol

from koopman_gym.identification.model import Fitter
from koopman_gym.identification.validation import Validator


@dataclass(frozen=True, eq=False)
class Arx:
    """The baseline: linear ARX of the best order, with its error on each of a validator's folds."""

    order: int
    fit: Fitter
    errors: list[float]


class Method(Protocol):
    def candidates(self, validator: Validator, arx: Arx) -> list[Fitter]:
        """The structure that validates best, and then any to fall back on."""
