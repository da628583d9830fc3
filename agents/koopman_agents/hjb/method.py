"""The one interface of koopman-hjb's methods."""

from abc import ABC, abstractmethod

from koopman_agents.arrays import Array
from koopman_agents.hjb.trials import CheckedLaw
from koopman_gym import System

MAX_HORIZON = 600  # Steps. No method looks further ahead.
SAME_COST = 1.002  # A smaller ratio of two costs is no difference.


class DesignMethod(ABC):
    """One way to design a law. `starts` (k, n) are those of the trial episodes."""

    def __init__(self, system: System, starts: Array) -> None:
        self.system, self.starts = system, starts

    @staticmethod
    @abstractmethod
    def applies_to(system: System) -> bool:
        """Whether the plant is of a kind and a size that the method can take."""

    @abstractmethod
    def design(self) -> CheckedLaw:
        """Raises DesignError if it finds no law."""
