"""Every lock of ours, and what makes a fork safe while other threads work.

A child process gets the locks, but not the threads that hold them. So a fork first waits until no
other thread is inside CasADi or a compiler, whose data would be left half changed. Locks that guard
nothing lasting are simply renewed in the child.
"""

import contextlib
import functools
import importlib
import logging  # noqa: F401  # Compilers log, so its lock must be taken after ours: see below.
import os
import sys
import threading
import weakref

# A thread that needs both takes them in this order.
CASADI = threading.RLock()
COMPILER = threading.RLock()

_OURS = ("koopman_gym", "koopman_agents")
_IMPORTED_ON_USE = (*_OURS, "casadi", "llvmlite", "numba")

_SCRATCH_LOCKS: "weakref.WeakSet[ScratchLock]" = weakref.WeakSet()
_FORKING = threading.local()


class ScratchLock:
    """`lock` guards arrays that each use fills anew."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        _SCRATCH_LOCKS.add(self)


def _before_fork() -> None:
    held = _FORKING.held = contextlib.ExitStack()
    held.enter_context(CASADI)
    held.enter_context(COMPILER)
    finished: set[str] = set()
    while waiting := set(_loaded(_IMPORTED_ON_USE)) - finished:
        for name in waiting:
            with contextlib.suppress(ImportError):
                importlib.import_module(name)  # Waits for a thread that is importing it.
        finished |= waiting
    # The user's own numba code takes these too, and so does freeing machine code.
    if numba_locks := sys.modules.get("numba.core.compiler_lock"):
        held.enter_context(numba_locks.global_compiler_lock)
    if llvm := sys.modules.get("llvmlite.binding.ffi"):
        held.enter_context(getattr(llvm.lib, "_lock", contextlib.nullcontext()))


def _after_fork() -> None:
    _FORKING.held.close()


def _in_child() -> None:
    _after_fork()
    for scratch in _SCRATCH_LOCKS:
        scratch.lock = threading.Lock()
    # Of imports that were still looking for their file
    getattr(sys.modules["importlib._bootstrap"], "_module_locks", {}).clear()
    if sys.version_info < (3, 12):  # A cached_property then has one lock for all instances.
        members = (member for name in _loaded(_OURS) for member in vars(sys.modules[name]).values())
        for kind in {member for member in members if issubclass(type(member), type)}:
            for attribute in vars(kind).values():
                if isinstance(attribute, functools.cached_property):
                    vars(attribute)["lock"] = threading.RLock()


def _loaded(packages: tuple[str, ...]) -> list[str]:
    modules = sys.modules.copy()
    return [name for name in modules if modules[name] and name.partition(".")[0] in packages]


if hasattr(os, "register_at_fork"):  # What is registered last runs first before a fork.
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
