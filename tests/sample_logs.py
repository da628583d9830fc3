"""Two runs that the tests of file formats save, and read back."""

import numpy as np
import pandas as pd

from koopman_gym.logs.reading import Columns, read_episodes


def run(rows, seed):
    rng = np.random.default_rng(seed)
    return {
        "t": 0.05 * np.arange(rows),
        "x": rng.normal(size=(rows, 2)),
        "u": rng.normal(size=rows),
    }


A, B = run(40, 0), run(25, 1)
FRAME = pd.DataFrame(
    {"Time (ms)": 1000 * A["t"], "x1": A["x"][:, 0], "x2": A["x"][:, 1], "u": A["u"]}
)


def read(path, states="x1,x2", inputs="u"):
    names = (list(filter(None, text.split(","))) for text in (states, inputs))
    return read_episodes([path], Columns(*names, guess_time=True))


def assert_holds(recording, *runs):
    assert recording.dt == 0.05 and len(recording.states) == len(runs)
    for x, u, expected in zip(recording.states, recording.inputs, runs, strict=True):
        np.testing.assert_allclose(x, expected["x"], rtol=1e-14)
        np.testing.assert_allclose(u[:, 0], expected["u"], rtol=1e-14)
