"""Writes a study's results as CSV, Markdown, a picture and a page."""

import csv
import io
import math
import re
import warnings

from koopman_gym.files.atomic import write_atomically
from koopman_gym.studies import tables
from koopman_gym.studies.figures import gaps_figure
from koopman_gym.studies.page import page
from koopman_gym.studies.results import StudyResults, load_results
from koopman_gym.studies.scores import score_agents
from koopman_gym.studies.storage import REPORTS, StudyFolder
from koopman_gym.studies.tables import Scores, Table

VERSION = 1
COLUMNS = (
    "env",
    "agent",
    "seed",
    "episode",
    "cost",
    "optimal_cost",
    "diverged",
    "optimum",
    "version",
)


def write_report(folder: StudyFolder) -> tuple[StudyResults, Table]:
    """The results, and the table of gaps. The caller holds the folder's lock."""
    results = load_results(folder)
    boards = [score_agents(env, index) for index, env in enumerate(results.envs)]
    episodes, summary, html, picture = (folder.path / name for name in REPORTS)
    write_atomically(episodes, _csv(results))
    write_atomically(summary, _markdown(results, boards))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Glyphs that a font lacks
        gaps, drawing = gaps_figure(results.envs, boards), io.BytesIO()
        gaps.savefig(drawing, format="png", dpi=110)
        write_atomically(picture, drawing.getvalue())
        write_atomically(html, page(results, boards, gaps))
    return results, tables.gap_table(results.envs, boards)


def _csv(results: StudyResults) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    for env in results.envs:
        for agent, runs in env.agents.items():
            for seed, result in runs.items():
                costs, lost = result["costs"], set(result["diverged"])
                best = [
                    "" if math.isnan(c) else c for c in env.optimal_costs(seed, len(costs)).tolist()
                ]
                first, last = (_inert(env.label), _inert(agent), seed), (env.kind, VERSION)
                writer.writerows(
                    (*first, k, costs[k], best[k], k in lost, *last) for k in range(len(costs))
                )
    return text.getvalue()


def _inert(label: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" * label.lstrip().startswith(("=", "+", "-", "@")) + label.replace("\r", " ")


def _markdown(results: StudyResults, boards: list[Scores]) -> str:
    parts = [
        f"<!-- koopman-gym results, version {VERSION} -->\n# {_escaped(results.name)}",
        tables.METHOD,
        _markdown_table(tables.gap_table(results.envs, boards)),
        "## Overall",
        _markdown_table(tables.overall_table(results.envs, boards)),
    ]
    for env, board in zip(results.envs, boards, strict=True):
        parts += [
            f"## {_escaped(env.label)} (optimum: {env.kind})",
            _markdown_table(tables.leaderboard(env, board)),
        ]
        parts += map(_escaped, tables.notes(env))
    return "\n\n".join(parts) + "\n"


def _markdown_table(table: Table) -> str:
    rule = ["---", *["---:"] * (len(table.header) - 1)]
    return "\n".join(
        f"| {' | '.join(map(_escaped, row))} |" for row in (table.header, rule, *table.rows)
    )


def _escaped(text: str) -> str:
    marked = re.sub(r"[\\`*_\[\]|#$~]", r"\\\g<0>", " ".join(text.split()))
    return marked.replace("&", "&amp;").replace("<", "&lt;")
