"""Random piecewise-constant inputs, in batches that the kernel screens by rollouts."""

import numpy as np

from koopman_gym.optimum.ddp.layout import PIECES, Pieces
from koopman_gym.systems.system import System, usual_inputs
from koopman_gym.values import Array

_OVERDRIVE = 1.3  # Levels are drawn this far past the limits, so that many are at a limit.
_REACH = (1.0, 10.0)  # In scales. It only narrows limits at which the input costs far too much.
_PATCH = (0.04, 0.6)  # Of the stretch


def log_uniform(rng: np.random.Generator, ends: tuple[float, float]) -> float:
    return float(ends[0] * (ends[1] / ends[0]) ** rng.random())


def random_pieces(
    system: System, rng: np.random.Generator, count: int, most_pieces: int, patches: int = 0
) -> Pieces:
    """Candidates for a whole stretch, with switches as shares of it; see `placed`.

    The last `patches` of them cover only a part, and so refine the best one before them.
    """
    limits = usual_inputs(system, system.scales.inputs * log_uniform(rng, _REACH))
    below, above = (limits - system.holding_input[:, None]).T
    levels = rng.uniform(-_OVERDRIVE, _OVERDRIVE, (count, PIECES, system.m)).clip(-1, 1)
    levels = system.holding_input + levels * np.where(levels > 0, above, -below)

    is_patch = np.arange(count)[:, None] >= count - patches
    pieces = rng.integers(1, np.where(is_patch, 2, most_pieces), endpoint=True)
    switches: Array = np.where(np.arange(PIECES + 1) < pieces, rng.random((count, PIECES + 1)), 1)
    switches[:, 0] = 0
    switches.sort()
    widths = _PATCH[0] * (_PATCH[1] / _PATCH[0]) ** rng.random((count, 1))
    beginnings = rng.uniform(-widths, 1)
    return Pieces(levels, np.where(is_patch, (beginnings + widths * switches).clip(0, 1), switches))


def placed(pieces: Pieces, first: int, end: int) -> Pieces:
    """The same candidates, for the steps from `first` up to `end`."""
    return Pieces(pieces.levels, first + np.ceil(pieces.switches * (end - first)).astype(np.int64))
