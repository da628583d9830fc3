"""Runs each page's examples in order, in an empty folder, and follows its links."""

import re
import shlex
from pathlib import Path

import pytest

from koopman_gym.agent.registry import find_agent

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(text_of(p))], ids=lambda p: p.name
)
def test_examples_run(page, cli, tmp_path, monkeypatch, own_modules):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, source in BLOCK.findall(text_of(page)):
        if language == "python":
            if module := re.match(r"# (\w+\.py)\n", source):
                Path(module[1]).write_text(source)
            exec(compile(source, page.name, "exec"), names)
        elif language == "toml":
            Path(source.split()[1]).write_text(source)
        else:
            for _, *arguments in (shlex.split(line, comments=True) for line in source.splitlines()):
                if arguments != ["test"]:
                    assert "not scored" not in cli(*arguments).out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", text_of(target))
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_table_of_hyperparameters_is_the_codes():
    rows = re.findall(
        r"(?m)^\| `(\w+)` \| ([\d,.]+) \| ([\d,.]+) \| ([\d,.]+) \|", text_of(ROOT / "docs/rl.md")
    )
    assert len(rows) == 5
    for column, agent in enumerate(("td3", "sac", "ppo"), 1):
        settings = find_agent(agent).check_options({})
        assert [settings[row[0]] for row in rows] == [
            float(row[column].replace(",", "")) for row in rows
        ]


def gap_cells(page):
    """Every (environment, column, text) in the page's tables of gaps."""
    for table in re.findall(r"(?m)^\| environment \| optimum .*\n(?:\|.*\n)+", text_of(page)):
        header, _, *rows = (line[2:-2].split(" | ") for line in table.splitlines())
        for row in rows:
            yield from ((row[0], *cell) for cell in zip(header, row, strict=True))


def test_the_readmes_results_are_the_published_ones():
    published = {c for page in ROOT.glob("runs/published/*/results.md") for c in gap_cells(page)}
    shown = set(gap_cells(ROOT / "README.md"))
    assert shown and shown <= published
