"""A catalogue id's reference must not move when an agent or the planner does."""

import json
import runpy
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from koopman_agents.lqr import LQR
from koopman_gym import InputError, evaluate, load_system, oracle, provenance
from koopman_gym.optimum.receding_horizon import RecedingHorizon
from koopman_gym.reference import choice, controller, frozen
from koopman_gym.studies import suite
from koopman_gym.systems.catalogue import CATALOGUE

NAME = "DoubleWell's frozen reference (edition 1, by koopman-hjb)"


@pytest.fixture(autouse=True)
def other_agents(monkeypatch, tmp_path):
    """A release in which koopman-hjb is LQR and replanning never wins, with its own references."""
    monkeypatch.setattr("koopman_agents.koopman_hjb.KoopmanHJB", LQR)
    monkeypatch.setattr(choice, "is_small_enough", lambda _: False)
    monkeypatch.setattr(choice, "library_versions", lambda: str(tmp_path))


def test_the_double_wells_scores_and_oracle_stay_as_released():
    published = suite.published_jobs()
    result = evaluate("DoubleWell", "koopman-hjb", 5, seed=31)
    assert result.costs == pytest.approx(published["DoubleWell", "lqr", 31]["costs"][:5])
    assert result.optimal_costs == pytest.approx(
        published["DoubleWell", "koopman-hjb", 31]["costs"][:5], rel=1e-9
    )
    elsewhere = evaluate("DoubleWell", "optimal", x0=[(2.5, -3), (0, 0)], seed=12345)
    for costs in (elsewhere.costs, elsewhere.optimal_costs):
        assert costs == pytest.approx([44.53305799016643, 27.318103274611715], rel=1e-9)
    answers = oracle("DoubleWell")
    actions = answers.action([[1.2, 0.1], [0.7, -0.1], [-1.3, 0.2]], 7)
    assert actions[:, 0] == pytest.approx([-0.10287581221191835, 0.3576270711504532, 0.5])
    assert answers.value([-1, 0], 350) == pytest.approx(12.807278126917492)
    assert NAME in repr(result) and NAME in repr(answers)


@pytest.mark.slow
def test_no_catalogue_id_asks_an_agent_or_the_planner_for_its_reference(monkeypatch):
    monkeypatch.setattr(controller, "make_agent", None)
    monkeypatch.setattr(RecedingHorizon, "to_the_end", None)
    noisy = [name for name, entry in CATALOGUE.items() if "noise" in entry.build()]
    assert "DoubleWell" in noisy
    for name in noisy:
        assert choice.best_controller(load_system(name).nominal).law is not None


@pytest.mark.parametrize(
    "change",
    [
        {"delta": 0.5000001},
        {"noise": {"x2": 0.5}},
        {"noise": {"x1": 0.01}},
        {"Q": [1, 2]},
        {"R": 2},
        {"Qf": 1},
        {"terms": {"more": {"error": "x1*x2"}}},
        {"limits": 0.6},
        {"bounds": 5},
        {"start": {"x2": 0.5}},
        {"target": {"x1": -1}},
        {"dt": 0.05},
        {"steps": 399},
    ],
)
def test_a_changed_plant_never_gets_it(change):
    assert frozen.frozen_reference(load_system("DoubleWell", **change)) is None


def test_a_changed_plant_gets_todays_best_agent_and_says_so():
    result = evaluate(gym.make("KoopmanGym/DoubleWell-v0", max_episode_steps=20), "lqr", 3)
    assert result.gap == 0
    assert "those of koopman-hjb under" in repr(result) and "another release" in repr(result)


def test_the_same_plant_gets_it_by_any_road(tmp_path):
    load_system("DoubleWell", delta=0.5).save(tmp_path / "mine.toml")
    for env in (tmp_path / "mine.toml", gym.make("KoopmanGymRL/DoubleWell-v0")):
        assert NAME in repr(oracle(env))


@pytest.fixture
def laws(monkeypatch, tmp_path):
    monkeypatch.setattr(frozen, "LAWS", shutil.copytree(frozen.LAWS, tmp_path / "ours" / "laws"))
    return frozen.LAWS


def test_the_command_makes_a_new_edition_and_so_a_new_release(laws, monkeypatch):
    provenance.release()  # Or the name of the patched release would be cached for later tests.
    monkeypatch.setattr(provenance, "our_folders", lambda: [laws.parent])
    monkeypatch.setattr(choice, "TRIALS", 2)
    before = provenance.release.__wrapped__()
    runpy.run_path(str(Path(__file__).parents[2] / "runs" / "freeze.py"))["main"](["DoubleWell"])
    result = evaluate("DoubleWell", "lqr", 2)
    np.testing.assert_allclose(result.costs, result.optimal_costs)
    assert "edition 2" in repr(result) and provenance.release.__wrapped__() != before


def test_a_newer_format_is_refused(laws):
    (laws / "DoubleWell" / "reference.json").write_text(json.dumps({"version": 2}))
    with pytest.raises(InputError, match="version"):
        oracle("DoubleWell")
