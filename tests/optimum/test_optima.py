"""Which optimum a start gets: exact or numerical, cached or solved, the first found or a better."""

import shutil
from importlib.resources import files

import numpy as np
import pytest
from by_hand import scalar_map, square, squares_optimum

from koopman_gym import SolverError, System, evaluate, optimal_cost
from koopman_gym.optimum import numerical
from koopman_gym.optimum.exact.riccati import ExactOptimum
from koopman_gym.optimum.search.solution import NumericalSolution
from koopman_gym.optimum.solve import Optimum, solve_optimum


def test_a_solution_replaces_only_a_worse_or_missing_one():
    first = {index: NumericalSolution(cost) for index, cost in enumerate([5, 5, 5, np.nan])}
    found = [
        NumericalSolution(4),
        NumericalSolution(6, doubt="is poor"),
        NumericalSolution(failure="None."),
        NumericalSolution(7),
    ]
    optimum = Optimum(np.array([5, 5, 5, np.nan]), np.zeros(4, bool), first)
    better = optimum.with_solutions(dict(enumerate(found)))
    assert better.costs.tolist() == [4, 5, 5, 7] and better.notes() == []
    assert optimum.costs[0] == 5


def test_a_doubt_is_shown_whether_the_optimum_is_solved_or_cached(monkeypatch):
    def doubted(_, starts):
        yield from (
            NumericalSolution(1.0, doubt="is a guess" if x > 1 else None) for (x,) in starts
        )

    monkeypatch.setattr(numerical, "solve_afresh", doubted)
    system, starts = square(R=1.2345), np.array([[0.9], [1.1], [1.2]])
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="is a guess from 2 of 3 starts"):
            evaluate(system, "zero", x0=starts)
    assert solve_optimum(system, starts).doubtful == 2


@pytest.mark.slow
def test_each_start_gets_its_own_optimum_from_a_partly_filled_cache():
    system, x = square(), np.array([[1.01], [1.02], [1.03], [1e-7], [3e-7]])
    for starts in (x[:1], x[:4], x, x[::-1]):
        costs = solve_optimum(system, starts).costs
        assert costs == pytest.approx(squares_optimum(starts[:, 0]), rel=1e-5, abs=0)


@pytest.mark.parametrize(
    "package", ["optimum", "optimum/ddp", "simulation", "systems", "koopman", "compiler"]
)
def test_a_change_to_the_code_behind_an_optimum_changes_its_key(package, tmp_path, monkeypatch):
    code = shutil.ignore_patterns("__pycache__", "laws", "studies")
    copy = shutil.copytree(files("koopman_gym"), tmp_path / "copy", ignore=code)
    monkeypatch.setattr(numerical, "__file__", str(copy / "optimum" / "numerical.py"))
    before = numerical._method.__wrapped__()
    (copy / package / "__init__.py").write_text("")
    assert numerical._method.__wrapped__() != before


def test_free_motion_that_crashes_has_no_optimum():
    system = scalar_map("2*x + x^2", limits=None, bounds=5)
    assert optimal_cost(system, [0.5]) == pytest.approx(0.5**2 + 1.25**2)
    with pytest.raises(SolverError, match="upper bound 5"):
        optimal_cost(system, [1.5])


@pytest.mark.slow
def test_one_start_at_a_limit_makes_the_optimum_numerical():
    optimum = solve_optimum(scalar_map("x + u", limits={"u": 0.5}), np.array([[0.8], [1.4]]))
    assert optimum.costs == pytest.approx([1.5 * 0.8**2, 1.4**2 + 0.5**2 + 0.9**2], rel=1e-5)
    assert (optimum.exact.tolist(), optimum.kind) == ([True, False], "numerical")


@pytest.mark.parametrize("step", [0, 3])
@pytest.mark.parametrize(
    ("limits", "speeds"),
    [((1.5, 9), (-9, 9)), ((-9, 2.5), (-9, 9)), ((-9, 9), (-0.4, 9)), ((-9, 9), (-9, 0.4))],
)
def test_the_riccati_cost_is_exact_just_where_its_path_is_within_limits(limits, speeds, step):
    """A mass under a load of 2, against least squares over all the inputs that are left."""
    system = System(
        {"p": "p + v", "v": "v + u - 2"},
        time="discrete",
        steps=6,
        start={"p": (1, 5), "v": (-0.3, 0.3)},
        target={"p": 3},
        limits={"u": limits},
        bounds={"v": speeds},
        Qf=4,
    )
    A, left, power = np.array([[1, 1], [0, 1]]), 6 - step, np.linalg.matrix_power
    free = np.vstack([power(A, k) for k in range(left + 1)])
    forced = np.hstack(
        [np.vstack([np.zeros((2 * j, 1)), free[: -2 * j, 1:]]) for j in range(1, left + 1)]
    )
    roots = np.append(np.ones(2 * left), [2, 2])[:, None]
    starts = system.sample_starts(np.random.default_rng(0), 40)
    drift = free @ (starts - [3, 0]).T
    wanted = np.vstack([-roots * drift, np.zeros((left, 40))])
    pushes, true, *_ = np.linalg.lstsq(np.vstack([roots * forced, np.eye(left)]), wanted)
    inputs, v = pushes + 2, (drift + forced @ pushes)[1::2]
    within = (np.clip(inputs, *limits) == inputs).all(0) & (np.clip(v, *speeds) == v).all(0)

    exact = system.derived(ExactOptimum)
    costs, holds = exact.costs(starts, step)
    assert costs == pytest.approx(true)
    assert 0 < within.sum() < 40 and holds.tolist() == within.tolist()
    states, inputs = exact.path(starts[0], step)
    errors = roots[:, 0] * (states - [3, 0]).ravel()
    assert errors @ errors + np.sum((inputs - 2) ** 2) == pytest.approx(true[0], rel=1e-9)
