"""Makes CasADi safe under threads and Ctrl-C.

Its expression graphs and solvers must not be used by two threads at once. And it catches the
KeyboardInterrupt of a Ctrl-C, then carries on or reports a failed solve.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from koopman_gym.compiler import locks
from koopman_gym.interrupts import interrupts_kept


@contextmanager
def casadi_guard() -> Iterator[None]:
    """One thread at a time is inside, and a Ctrl-C always comes out."""
    with locks.CASADI, interrupts_kept():
        yield
