"""Whatever is a row of the table is a keyword, a key of files, and a line of the manual."""

import inspect
import tomllib
from pathlib import Path

import pytest

from koopman_gym import System, load_system
from koopman_gym.systems.field_table import FIELDS, SETTINGS

OTHER = {
    "dt": 0.2,
    "steps": 7,
    "definitions": {"double": "2*x2"},
    "start": 0.5,
    "bounds": {"x2": 50},
    "angle": ["x1"],
    "limits": 3,
    "Q": 2,
    "R": 2,
    "Qf": 2,
    "noise": 0.1,
    "target": {"x1": "pi"},
    "terms": {"speed": {"error": "x2"}},
    "vary": {"damping": (0, 1)},
    "sensors": {"x1": 0.1},
}


def test_the_rows_are_the_keywords_of_system():
    assert {row.keyword for row in FIELDS} == set(inspect.signature(System).parameters)


@pytest.mark.parametrize("row", FIELDS, ids=lambda row: row.keyword)
def test_the_manual_lists_each_key(row):
    manual = (Path(__file__).parents[2] / "docs/systems.md").read_text(encoding="utf-8")
    keys = " ".join(line.split("|")[1] for line in manual.splitlines() if line.startswith("|"))
    assert f"`{row.place.replace('*', 'NAME')}" in keys


@pytest.mark.parametrize("keyword", SETTINGS)
def test_each_setting_makes_another_system_and_is_saved(keyword, tmp_path):
    plain = load_system("Pendulum")
    changed = plain.replace(**{keyword: OTHER[keyword]})
    assert changed != plain
    assert changed == load_system("Pendulum", **{keyword: OTHER[keyword]})
    changed.save(tmp_path / "saved.toml")
    assert load_system(tmp_path / "saved.toml") == changed
    later = dict.fromkeys(("definitions", "angle", "Qf", "noise", "terms"), 2)
    version = (later | {"vary": 3, "sensors": 3}).get(keyword, 1)
    assert tomllib.loads((tmp_path / "saved.toml").read_text())["version"] == version


def test_a_plain_definition_is_the_callers_own():
    system = load_system("CartPole")
    before = system.plain_definition()
    spoilt = system.plain_definition()
    for part in (spoilt["angle"], spoilt["start"]["x"], spoilt["parameters"], spoilt["Q"][0]):
        part.clear()
    assert system.plain_definition() == before and before["angle"] == ["th"]
