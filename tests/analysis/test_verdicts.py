"""What `analyze` says holds of the plant, in any units."""

import numpy as np
import pytest
from units import PLANTS, Units, plant

from koopman_gym import DesignError, System, analyze, make_agent
from koopman_gym.analysis.checks import free_motion
from koopman_gym.analysis.obstacles import fixed_points


def in_other_units(system, count=3):
    for seed in range(count):
        units = Units.random(system, seed)
        yield units, units.convert(system)


def small_system(equations):
    return System(equations, start=1, limits={"u": 5}, dt=0.1)


@pytest.mark.parametrize(
    ("name", "kind", "eigenvalues", "unreached"),
    [
        ("RotatedManifold", "linear", [-0.05, -0.1, -1], [-0.05, -0.1]),
        ("QuarticManifold", "linear", [-0.05, -0.1, -0.2, -1], [-0.05, -0.1, -0.2]),
        ("BilinearManifold", "bilinear", [0.1, 0.2, -1], [0.2, -1]),
    ],
)
def test_the_subspace_and_its_modes(name, kind, eigenvalues, unreached):
    for units, system in in_other_units(plant(name), 8):
        analysis = analyze(system)
        assert analysis.model.input_kind == kind
        found = [f.eigenvalue * units.time for f in analysis.eigenfunctions]
        assert found == pytest.approx(eigenvalues)
        modes = analysis.uncontrollable
        assert [mode.eigenvalue * units.time for mode in modes] == pytest.approx(unreached)
        assert [mode.stable for mode in modes] == [value < 0 for value in unreached]
        assert np.count_nonzero(analysis.intrinsic().K) == len(eigenvalues)


def test_an_eigenfunction_keeps_its_curved_term():
    for units, system in in_other_units(plant("QuadraticManifold"), 8):
        analysis = analyze(system)
        fast = analysis.eigenfunctions[-1]
        assert fast(units.states * [2, 1]) / units.states[1] == pytest.approx(1 - 4 / 0.9)
        assert "x1^2" in str(fast) and "x1^2" in str(analysis.model).splitlines()[1]


def test_a_weak_term_is_not_taken_for_round_off():
    system = small_system({"x": "-x", "y": "1e-20*x^2 - y + u"})
    assert analyze(system).observables == ("x", "y", "x^2")
    assert not analyze(small_system({"x": "-x - 1e-20*x^3 + u"})).closed


@pytest.mark.parametrize(
    ("equations", "ranks"),
    [
        ({"x": "v", "v": "u - x - 2*v"}, [1, 2]),
        ({"x": "v", "v": "a", "a": "u - x - 3*v - 3*a"}, [1, 2, 3]),
        ({"x": "v", "v": "u - x - 2.000001*v"}, [1, 1]),
        ({"x": "v", "v": "a", "a": "u - 6*x - 11*v - 6*a"}, [1, 1, 1]),
    ],
)
def test_a_repeated_root_is_told_from_near_ones(equations, ranks):
    for _, system in in_other_units(small_system(equations), 8):
        functions = analyze(system).eigenfunctions
        assert [f.rank for f in functions] == ranks
        assert len({f.eigenvalue for f in functions}) == ranks.count(1)


def test_fixed_points_and_truncations():
    errors = analyze("Duffing").carleman_errors([3, 5], [3, 10])
    for units, system in in_other_units(plant("Duffing"), 2):
        points = sorted((point / units.states).tolist() for point in fixed_points(system))
        np.testing.assert_allclose(points, [[-1, 0], [0, 0], [1, 0]], atol=1e-9)
        analysis = analyze(system)
        assert "one attracts" in analysis.verdict
        np.testing.assert_allclose(analysis.carleman_errors([3, 5], [3, 10]), errors, rtol=1e-3)


def test_a_subspace_that_the_input_leaves_does_not_judge_the_plant():
    analysis = analyze(plant("planar-quadrotor"))
    assert analysis.closed and analysis.uncontrollable == []
    assert "uncontrollable" not in str(analysis).lower()
    with pytest.raises(DesignError, match="closes only for u = 0") as refusal:
        make_agent("kooc", plant("planar-quadrotor"))
    assert "uncontrollable" not in str(refusal.value)


def test_the_plants_own_uncontrollable_mode_is_still_named():
    system = small_system({"x": "x + sin(u)", "y": "-2*y"})
    assert list(map(str, analyze(system).uncontrollable)) == ["y (eigenvalue -2)"]
    assert "linearisation" in str(analyze(system))


def test_kooc_designs_on_the_part_of_the_input_that_stays_inside():
    truncated = make_agent("kooc", small_system({"x": "x + u + u^3"}))
    assert truncated.gain == pytest.approx(make_agent("lqr", small_system({"x": "x + u"})).gain)


def test_free_motion_ends_where_a_tank_runs_dry():
    tank = System({"h": "u - sqrt(h)"}, start=(0, 2), limits={"u": (0, 3)}, target=1, dt=0.3)
    times = 0.3 * np.arange(1, 11)
    expected = np.where(times < 2, (1 - times / 2) ** 2, np.nan)
    np.testing.assert_allclose(free_motion(tank, np.ones(1), 10)[:, 0], expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tanks", "levitation"])
def test_the_command_ends_on_plants_with_roots_and_poles(cli, name):
    errors = cli("analyze", PLANTS / f"{name}.toml", "--json").json["carleman"]["errors"]
    assert errors["3"][0] < errors["1"][0] / 2
