"""Checks that run on an agent's options before anything is designed."""

from collections.abc import Mapping
from typing import Any

from koopman_gym import InputError, design


def check_whole_numbers(options: Mapping[str, Any], **ranges: tuple[int, int]) -> None:
    """Each of these options, if it is given, must be a whole number in its range."""
    for key, (least, most) in ranges.items():
        if options.get(key) is not None:
            design.check_whole_number(options[key], key, least, most)


def needs_rl(agent: str) -> InputError:
    return InputError(
        f"The agent {agent} needs the extra 'rl'. In the koopman-gym folder, run: "
        "pip install '.[rl]'"
    )
