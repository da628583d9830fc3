"""What the agents with an LQR gain share."""

from collections.abc import Mapping
from typing import Any

import control  # noqa: F401  Imported here, so that its second of loading is not timed as design.

from koopman_gym import InputError, design


class LinearFeedback(design.LinearAgent):
    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        if options.get("continuous", False) not in (True, False):
            raise InputError(f"continuous must be true or false, got {options['continuous']!r}.")
