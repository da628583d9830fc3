"""The rule by which koopman-hjb chooses among its methods, with each method's result given."""

from dataclasses import dataclass

import pytest

from koopman_agents.hjb import choice
from koopman_gym import DesignError, System

METHODS = {
    "kooc": "kooc_law",
    "lqr": "lqr_law",
    "splines": "spline_law",
    "fine": "fine_grid_law",
    "network": "network_law",
}


@dataclass(frozen=True)
class Given:
    name: str
    gap: float
    saturates = True

    @property
    def cost(self):
        return 1 + self.gap


@pytest.mark.parametrize(
    ("states", "noise", "gaps", "kept"),
    [
        (2, 0, {"lqr": 1, "splines": 0.0005}, "splines"),
        (2, 0, {"lqr": 1, "splines": 0.005, "network": 0.001}, "network"),
        (2, 0, {"lqr": 1, "splines": 0.1, "fine": 0.005}, "fine"),
        (2, 0, {"lqr": 1, "splines": 0.1, "fine": 0.02, "network": None}, "fine"),
        (3, 0, {"lqr": None, "splines": 0.1, "network": 0.2}, "splines"),
        (4, 0, {"lqr": 1, "network": 0.04}, "network"),
        (4, 0, {"lqr": 1, "network": 0.06, "splines": 0.01}, "splines"),
        (5, 0, {"lqr": 0.0005}, "lqr"),
        (5, 0, {"lqr": 0.010, "network": 0.011}, "network"),
        (5, 0, {"kooc": 0.011, "network": 0.010}, "kooc"),
        (4, 0.1, {"lqr": 1, "splines": 0.5}, "splines"),
        (5, 0.1, {"lqr": 0, "network": 0.5}, "lqr"),
        (5, 0.1, {"kooc": 0.5}, "kooc"),
    ],
)
def test_what_is_tried_and_what_is_kept(states, noise, gaps, kept, monkeypatch):
    """`gaps` has the methods that must be tried, in order. None stands for a refusal."""
    tried = []
    for name, method in METHODS.items():

        def design(system, starts, name=name, **given):
            tried.append(name)
            if gaps[name] is None:
                raise DesignError
            return Given(name, gaps[name])

        monkeypatch.setattr(choice, method, design)
    monkeypatch.setattr(choice, "lifts_exactly", lambda _: "kooc" in gaps)
    equations = {f"x{i}": f"u - x{i}" for i in range(states)}
    system = System(equations, start=1, limits={"u": 1}, dt=0.1, noise=noise)
    assert choice.choose_law(system)[0].name == kept
    assert tried == list(gaps)
