"""Writes a study's results as CSV, Markdown, a picture and a page."""

import csv
import io
import math
import re
import warnings
from collections.abc import Iterator

from koopman_gym.files.atomic import write_atomically
from koopman_gym.studies import tables
from koopman_gym.studies.figures import gaps_figure
from koopman_gym.studies.page import page
from koopman_gym.studies.results import EnvResults, StudyResults, load_results
from koopman_gym.studies.scores import Leaderboard, score_agents
from koopman_gym.studies.storage import REPORTS, StudyFolder
from koopman_gym.studies.tables import ReportTable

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
_POINT = ("samples", "gap", "score", "diverged")


def write_report(folder: StudyFolder) -> tuple[StudyResults, ReportTable]:
    """The results, and the table of gaps. The caller holds the folder's lock."""
    results = load_results(folder)
    boards = [score_agents(env, index) for index, env in enumerate(results.envs)]
    episodes, summary, html, picture, curves = (folder.path / name for name in REPORTS)
    write_atomically(episodes, _csv(results, boards))
    if any(env.is_learner(agent) for env in results.envs for agent in env.agents):
        write_atomically(curves, _curves_csv(results, boards))
    write_atomically(summary, _markdown(results, boards))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Glyphs that a font lacks
        gaps, drawing = gaps_figure(results.envs, boards), io.BytesIO()
        gaps.savefig(drawing, format="png", dpi=110)
        write_atomically(picture, drawing.getvalue())
        write_atomically(html, page(results, boards, gaps))
    return results, tables.gap_table(results.envs, boards)


def _csv(results: StudyResults, boards: list[Leaderboard]) -> str:
    incomplete = tables.incomplete_agents(results.envs, boards)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*COLUMNS, "incomplete"] if incomplete else COLUMNS)
    for env in results.envs:
        for agent in sorted(env.agents, key=lambda agent: agent in incomplete):
            mark = [agent in incomplete] if incomplete else []
            writer.writerows([*row, *mark] for row in _episode_rows(env, agent))
    return text.getvalue()


def _episode_rows(env: EnvResults, agent: str) -> Iterator[list[object]]:
    labels = [_as_text(env.label), _as_text(agent)]
    kind = env.kind
    for seed, result in env.agents[agent].items():
        diverged = set(result["diverged"])
        optimal_costs = env.optimal_costs(seed, len(result["costs"])).tolist()
        for episode, (cost, best) in enumerate(zip(result["costs"], optimal_costs, strict=True)):
            known_best = "" if math.isnan(best) else best
            yield [*labels, seed, episode, cost, known_best, episode in diverged, kind, VERSION]


def _curves_csv(results: StudyResults, boards: list[Leaderboard]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["env", "agent", "seed", "steps", "gap", "score", "diverged", "version"])
    for env, board in zip(results.envs, boards, strict=True):
        for agent, curves in tables.learning_curves(env, board).items():
            for seed, curve in zip(env.agents[agent], curves, strict=True):
                run = [_as_text(env.label), _as_text(agent), seed]
                writer.writerows([*run, *map(point.get, _POINT), VERSION] for point in curve)
    return text.getvalue()


def _as_text(label: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    text = label.replace("\r", " ")
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _markdown(results: StudyResults, boards: list[Leaderboard]) -> str:
    parts = [
        f"<!-- koopman-gym results, version {VERSION} -->\n# {_escaped(results.name)}",
        *(f"**{_escaped(notice)}**" for notice in results.notices()),
        tables.METHOD,
        _markdown_table(tables.gap_table(results.envs, boards)),
    ]
    for heading, track in tables.by_track(results.envs, boards).items():
        parts += [f"## {heading}", _markdown_table(tables.overall_table(results.envs, track))]
    for env, board in zip(results.envs, boards, strict=True):
        parts.append(f"## {_escaped(env.label)} (optimum: {env.kind})")
        for heading, (part,) in tables.by_track([env], [board]).items():
            parts += [f"### {heading}", _markdown_table(tables.leaderboard(env, part))]
        if (milestones := tables.milestone_table(env, board)).rows:
            parts.append(_markdown_table(milestones))
        parts += map(_escaped, tables.notes(env))
    return "\n\n".join(parts) + "\n"


def _markdown_table(table: ReportTable) -> str:
    rule = ["---", *["---:"] * (len(table.header) - 1)]
    return "\n".join(
        f"| {' | '.join(map(_escaped, row))} |" for row in (table.header, rule, *table.rows)
    )


def _escaped(text: str) -> str:
    marked = re.sub(r"[\\`*_\[\]|#$~]", r"\\\g<0>", " ".join(text.split()))
    return marked.replace("&", "&amp;").replace("<", "&lt;")
