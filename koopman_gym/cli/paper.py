"""`koopman-gym paper`."""

from pathlib import Path
from typing import Annotated

import typer

from koopman_gym.cli.output import print_table


def paper_command(
    out: Annotated[Path, typer.Option(help="The folder for the figures and the table.")],
) -> None:
    """Compute the paper's figures, and set its printed numbers beside ours."""
    out.mkdir(parents=True, exist_ok=True)
    import matplotlib

    from koopman_gym.paper import figures, table

    rows = table.rows()
    (out / "results.md").write_text(table.markdown(rows), encoding="utf-8")
    with matplotlib.rc_context({"font.size": 13}):
        for name, draw in figures.FIGURES.items():
            figure = draw()
            for suffix in ("png", "pdf"):
                figure.savefig(out / f"{name}.{suffix}", dpi=150)
    verdicts = ([row.what, "agrees" if row.agrees else "differs"] for row in rows)
    print_table(["printed result", "ours"], verdicts, left=(0, 1))
    print("", *(f"{row.what}: {row.remark}" for row in rows if not row.agrees), sep="\n")
    print(f"\nThe numbers are in {out / 'results.md'}, beside {len(figures.FIGURES)} figures.")
