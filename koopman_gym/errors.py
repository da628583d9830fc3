"""The errors that koopman-gym raises on purpose, and the wording they share."""

import difflib
from collections.abc import Iterable

_CHOICES_SHOWN = 30


class KoopmanGymError(Exception):
    """Base of every error below. The message names the cause and the remedy."""


class InputError(KoopmanGymError, ValueError):
    """An argument, file or action is not usable as given."""


class DesignError(KoopmanGymError, ValueError):
    """An agent cannot be designed for this system."""


class AgentError(KoopmanGymError, RuntimeError):
    """An agent raised, or returned something that is not an action."""


class SolverError(KoopmanGymError, RuntimeError):
    """A numerical method found no trustworthy answer."""


def brief(value: object, width: int = 60) -> str:
    """A repr short enough to quote in a message."""
    try:
        text = " ".join(repr(value).split())
    except (ValueError, RecursionError):  # Python refuses to print huge integers.
        return f"a huge {type(value).__name__}"
    return text if len(text) <= width else text[: width - 3] + "..."


def counted(count: int, noun: str) -> str:
    """`1 state`, `2 states`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unknown(kind: str, name: object, choices: Iterable[str]) -> str:
    """A message for a name that is not among the choices, with the nearest one."""
    names = list(choices)
    by_lower_case = {choice.lower(): choice for choice in names}
    nearest = difflib.get_close_matches(str(name)[:100].lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(names[:_CHOICES_SHOWN]) + (", ..." if len(names) > _CHOICES_SHOWN else "")
    choose = f" Choose from: {listed}." if names else " There is none to choose from."
    return f"Unknown {kind} {brief(name)}.{hint}{choose}"


def needs_extra(feature: str, extra: str) -> str:
    return (
        f"{feature} needs the extra '{extra}'. In the koopman-gym folder, run: "
        f"pip install '.[{extra}]'"
    )
