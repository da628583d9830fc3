"""report.html: one file with no scripts and no links out. All text passes through `escape`."""

import base64
import io
from html import escape

import matplotlib
from matplotlib.figure import Figure

from koopman_gym.studies import figures, tables
from koopman_gym.studies.results import EnvResults, StudyResults
from koopman_gym.studies.scores import Leaderboard
from koopman_gym.studies.tables import ReportTable

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="koopman-gym report, version 1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1f23; background: white;
       max-width: 74rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #c9ced4 }
h3 { font-size: 1rem; margin: 1.5rem 0 0 }
h2 small, footer, .aside { color: #565d66; font-size: 0.9rem; font-weight: normal }
.wide { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.25rem 0.5rem; text-align: right; white-space: nowrap }
th:first-child, td:first-child { text-align: left }
thead { border-bottom: 1px solid #1c1f23 }
tbody tr:nth-child(even) { background: #f3f5f7 }
img { max-width: 100%; display: block; margin: 1rem 0 }
nav a { margin-right: 0.6rem; display: inline-block }
summary { cursor: pointer }
footer { margin-top: 3rem }
</style>
"""


def page(results: StudyResults, boards: list[Leaderboard], gaps: Figure) -> str:
    envs, name, colours = results.envs, escape(results.name), figures.colours_of(results.envs)
    links = (f'<a href="#env{index}">{escape(env.label)}</a>' for index, env in enumerate(envs))
    libraries = ", ".join(f"{k} {' and '.join(v)}" for k, v in results.libraries().items())
    parts = [
        f"{_HEAD}<title>{name}</title>\n<h1>{name}</h1>",
        *(f"<p><b>{escape(notice)}</b></p>" for notice in results.notices()),
        f'<p class="aside">{escape(tables.METHOD)}</p><nav>{" ".join(links)}</nav>',
        *(_track(k, envs, track, colours) for k, track in tables.by_track(envs, boards).items()),
        "<h2>Gaps</h2>",
        _image(gaps, "Each agent's gap on each environment"),
        _table(tables.gap_table(envs, boards)),
        *(_section(index, env, boards[index], colours) for index, env in enumerate(envs)),
        f"<footer>Computed with {escape(libraries)}.</footer>\n</html>\n",
    ]
    return "\n".join(parts)


def _track(
    heading: str, envs: list[EnvResults], boards: list[Leaderboard], colours: dict[str, str]
) -> str:
    parts = [
        f"<h2>{heading}</h2>",
        _table(tables.overall_table(envs, boards)),
        '<p class="aside">Rows compare only if they cover the same environments.</p>',
        _image(figures.profile_figure(envs, boards, colours), "Performance profiles"),
    ]
    return "\n".join(parts)


def _section(index: int, env: EnvResults, board: Leaderboard, colours: dict[str, str]) -> str:
    parts = [f'<h2 id="env{index}">{escape(env.label)} <small>optimum: {env.kind}</small></h2>']
    for heading, (track,) in tables.by_track([env], [board]).items():
        parts += [f"<h3>{heading}</h3>", _table(tables.leaderboard(env, track))]
        if (pairs := tables.paired_table(track)).rows:
            parts.append(f"<details><summary>Paired differences</summary>{_table(pairs)}</details>")
    milestones = tables.milestone_table(env, board)
    parts += [
        *(f'<p class="aside">{escape(note)}</p>' for note in tables.notes(env)),
        _table(milestones) if milestones.rows else "",
        _image(figures.curves_figure(env, board, colours), "Learning curves"),
        _image(figures.episode_figure(env, colours), "Trajectories of the first episode"),
    ]
    return "\n".join(parts)


def _table(table: ReportTable) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join(row(cells, "td") for cells in table.rows)
    head = row(table.header, "th")
    return f'<div class="wide"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def _image(figure: Figure | None, description: str) -> str:
    if figure is None:
        return ""
    drawing = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "report"}):
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'
