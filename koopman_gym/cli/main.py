"""The entry point. Commands import their work when they run, so that `--help` is quick."""

import sys
import warnings
from typing import Annotated

import typer

from koopman_gym import __version__
from koopman_gym.cli import (
    analyze,
    compare,
    export,
    gap_map,
    identify,
    listing,
    paper,
    study,
    train,
)
from koopman_gym.cli.output import escape_what_streams_lack
from koopman_gym.errors import KoopmanGymError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command("list")(listing.list_command)
app.command("compare")(compare.compare_command)
app.command("map")(gap_map.map_command)
app.command("analyze")(analyze.analyze_command)
app.command("identify")(identify.identify_command)
app.command("paper")(paper.paper_command)
app.command("train")(train.train_command)
app.command("export")(export.export_command)
app.command("run")(study.run_command)
app.command("suite")(study.suite_command)
app.command("report")(study.report_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Control environments that know their optimal cost, and controllers to score on them."""


def _close_working_folder() -> None:
    """`python -m koopman_gym` puts it on the path, where any library could import a stray file."""
    started_as = getattr(getattr(sys.modules["__main__"], "__spec__", None), "name", None)
    if started_as == "koopman_gym.__main__" and not sys.flags.safe_path:
        del sys.path[0]


def main(arguments: list[str] | None = None) -> None:
    escape_what_streams_lack()
    _close_working_folder()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
            app(arguments, prog_name="koopman-gym")
    except KoopmanGymError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        place = f" {error.filename}:" if error.filename else ""
        print(
            f"Error:{place} {error.strerror or error}. Check the path, its permissions and the "
            "disk's free space.",
            file=sys.stderr,
        )
        sys.exit(2)
