"""What a stored result was computed with."""

import contextlib
import platform
from importlib import metadata

_LIBRARIES = (
    "koopman-gym",
    "casadi",
    "control",
    "gymnasium",
    "numba",
    "numpy",
    "scipy",
    "stable-baselines3",
    "sympy",
    "torch",
)


def library_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
