"""docs/reference.md lists every public name, and no other."""

import inspect
import re
from pathlib import Path

import pytest

import koopman_gym
from koopman_gym import design
from koopman_gym.agent.registry import registered_agents
from koopman_gym.cli.main import app

PAGE = (Path(__file__).parents[1] / "docs/reference.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", PAGE))


def column(title, index):
    rows = [line.split("|") for line in SECTIONS[title].splitlines() if line.startswith("|")]
    return " ".join(row[index] for row in rows)


@pytest.mark.parametrize(
    ("module", "optional"),
    [(koopman_gym, {"GapCallback", "SB3VecEnv", "jax_env"}), (design, set())],
)
def test_names_and_their_arguments(module, optional):
    listed = dict(re.findall(r"`(\w+)(\(.*?\))?`", column(f"`{module.__name__}`", 2)))
    assert listed.keys() == {*module.__all__, *optional}
    for name, arguments in listed.items():
        found = getattr(module, name)
        if arguments:
            assert arguments == f"({', '.join(inspect.signature(found).parameters)})", name


def test_commands_and_agents():
    commands = {command.name for command in app.registered_commands}
    assert set(re.findall(r"`(\w+)`", column("Commands", 1))) == commands
    assert set(re.findall(r"`([\w-]+)`", SECTIONS["Agents"])) == set(registered_agents())
