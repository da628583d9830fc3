"""What a stored result was computed with."""

import contextlib
import functools
import hashlib
import importlib.util
import platform
from importlib import metadata
from pathlib import Path

OUR_PACKAGES = ("koopman_gym", "koopman_agents")

_LIBRARIES = (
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
    versions = {"python": platform.python_version(), "koopman-gym": release()}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


@functools.cache
def release() -> str:
    """The version and a hash of our code and frozen laws, as releases can share a version."""
    version = importlib.import_module("koopman_gym").__version__
    return f"{version}+{code_digest(*our_folders())[:10]}"


def code_digest(*folders: Path) -> str:
    """A hash of the modules and frozen laws in these folders."""
    digest = hashlib.sha256()
    for folder in folders:
        found = [*folder.rglob("*.py"), *folder.rglob("*.npz")]
        for name in sorted(file.relative_to(folder).as_posix() for file in found):
            with contextlib.suppress(FileNotFoundError):  # An editor's lock is a dangling link.
                digest.update(f"{name} {file_digest(folder / name)}".encode())
    return digest.hexdigest()


def our_folders() -> list[Path]:
    specs = map(importlib.util.find_spec, OUR_PACKAGES)
    return [Path(spec.origin).parent for spec in specs if spec and spec.origin]


def file_digest(path: Path) -> str:
    if path.suffix == ".py":  # A checkout on Windows has other line ends, and the same code.
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
