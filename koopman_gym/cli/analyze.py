"""`koopman-gym analyze`."""

import contextlib
import dataclasses
import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from koopman_gym.cli import arguments
from koopman_gym.cli.output import print_json, print_table
from koopman_gym.errors import InputError

if TYPE_CHECKING:
    from koopman_gym.analysis.analysis import Analysis
    from koopman_gym.koopman.model import KoopmanModel

_DEFAULT_ORDERS = (1, 2, 3, 5, 8)
_DEFAULT_SIZE = 300


def analyze_command(
    env: arguments.Env,
    settings: arguments.Settings = None,
    eigenfunction: Annotated[
        list[str] | None, typer.Option(help="A function to check, such as 'exp(-1/x)'.")
    ] = None,
    intrinsic: Annotated[
        bool, typer.Option("--intrinsic", help="Add the model on its eigenfunctions.")
    ] = False,
    coordinate: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=FUNCTION", help="Add the model in these coordinates."),
    ] = None,
    carleman: Annotated[
        list[int] | None, typer.Option(metavar="ORDER", help="Test this truncation. May repeat.")
    ] = None,
    max_size: Annotated[int | None, typer.Option(help="Most observables to search for.")] = None,
    as_json: arguments.Json = False,
) -> None:
    """Find the Koopman-invariant subspace and its eigenfunctions, or say why there is none."""
    from koopman_gym.analysis.analysis import HORIZONS, analyze, indent

    analysis = analyze(arguments.chosen_system(env, settings), max_size)
    checks = [analysis.check_eigenfunction(text) for text in eigenfunction or ()]
    models = {"intrinsic": analysis.intrinsic()} if intrinsic else {}
    if coordinate:
        models["coordinates"] = analysis.in_coordinates(
            arguments.key_values(coordinate, "--coordinate")
        )
    truncations = _truncations(analysis, carleman)
    if as_json:
        extras: dict[str, Any] = {name: _model_summary(model) for name, model in models.items()}
        extras["checks"] = [dataclasses.asdict(check) for check in checks]
        extras["carleman"] = {"steps": HORIZONS, "errors": truncations}
        print_json(analysis.summary() | extras)
        return
    print(analysis)
    for name, model in models.items():
        definitions = "\n".join(f"{key} = {text}" for key, text in model.definitions.items())
        title = "intrinsic coordinates" if name == "intrinsic" else "the given coordinates"
        print(f"\nIn {title}:\n{indent(definitions)}\n\n{indent(model)}")
    if truncations:
        print("\nCarleman truncations with u = 0: median relative error after so many steps")
        rows = (
            [str(order), *(f"{e:.2g}".replace("nan", "n/a") for e in row)]
            for order, row in truncations.items()
        )
        print_table(["order", *map(str, HORIZONS)], rows)
    if checks:
        print("", *checks, sep="\n")


def _truncations(analysis: "Analysis", asked: list[int] | None) -> dict[int, list[float]]:
    if asked:
        return dict(zip(asked, analysis.carleman_errors(asked).tolist(), strict=True))
    n = analysis.system.n
    orders = [order for order in _DEFAULT_ORDERS if math.comb(n + order, n) <= _DEFAULT_SIZE]
    if orders and not analysis.closed:
        with contextlib.suppress(InputError):  # Equations with a kink have no series to show.
            return _truncations(analysis, orders)
    return {}


def _model_summary(model: "KoopmanModel") -> dict[str, Any]:
    return {"observables": model.definitions, "K": model.K.tolist(), "B": model.B.tolist()}
