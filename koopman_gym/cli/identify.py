"""`koopman-gym identify`."""

import dataclasses
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from koopman_gym.cli import arguments
from koopman_gym.cli.output import print_json, target_text
from koopman_gym.errors import InputError, counted

_EIGENVALUES_SHOWN = 8


def identify_command(
    files: Annotated[list[Path], typer.Argument(help="Text, Excel, Parquet, HDF5, MAT or NumPy.")],
    states: Annotated[str, typer.Option(help="The states' columns, with commas.")],
    inputs: Annotated[str | None, typer.Option(help="The inputs' columns.")] = None,
    time: Annotated[str | None, typer.Option(help="The column of seconds or date-times.")] = None,
    dt: Annotated[float | None, typer.Option(help="The time between rows.")] = None,
    episode: Annotated[str | None, typer.Option(help="The column that labels episodes.")] = None,
    method: Annotated[str, typer.Option(help="auto, sindy, narx, edmd or dmd.")] = "auto",
    discrete: Annotated[bool, typer.Option("--discrete", help="Find a map, not a flow.")] = False,
    function: Annotated[
        list[str] | None, typer.Option(help="A further SINDy term, such as 'sin(y)'. May repeat.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="An option of the method: degree=3."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write a system file, or with .json the model.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw predictions over measurements.")] = None,
    as_json: arguments.Json = False,
    offset_free: Annotated[
        bool, typer.Option("--offset-free", help="In the system file, a load on each input.")
    ] = False,
    disturbances: Annotated[
        str | None, typer.Option(help="In the system file, the inputs that cannot be set.")
    ] = None,
    angles: Annotated[str | None, typer.Option(help="The states that are angles.")] = None,
) -> None:
    """Find a model in measurements."""
    from koopman_gym.identification.identify import fit_model
    from koopman_gym.identification.measurements import Measurements
    from koopman_gym.logs.reading import Columns, read_episodes
    from koopman_gym.values import positive_number

    dt = None if dt is None else positive_number(dt, "--dt")
    _check_outputs(files, out, plot)
    on_rig = {"offset_free": offset_free, "disturbances": arguments.names(disturbances)}
    if any(on_rig.values()) and not (out and out.suffix.lower() == ".toml"):
        raise InputError(
            "--offset-free and --disturbances shape a system file: add --out plant.toml. Or save "
            "the model as .json, and give other commands --set offset_free=true or "
            "--set disturbances=NAME."
        )
    inputs = ",".join(dict.fromkeys(arguments.names(inputs) + arguments.names(disturbances)))
    options = arguments.key_values(settings, "--set") | (
        {"functions": function} if function else {}
    )
    columns = Columns(
        arguments.names(states), arguments.names(inputs), time, episode, guess_time=True, dt=dt
    )
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            found = read_episodes(files, columns)
            if found.dt is None and not discrete:
                warnings.warn(
                    "With no --time or --dt, the rows are taken as steps of a map.", stacklevel=1
                )
            data = Measurements.of(found, discrete, angles)
        finally:
            cautions = [str(warning.message) for warning in caught or ()]
            sys.stderr.writelines(f"Warning: {caution}\n" for caution in cautions)
    model: Any = fit_model(data, method, options)
    if as_json:
        print_json(_summary(model) | {"warnings": cautions})
    else:
        _print(model, len(data.episode_lengths))
    if plot:
        from koopman_gym.plots.predictions import prediction_figure

        prediction_figure(model, data).savefig(plot, dpi=110)
        typer.echo(f"Plot: {plot}", err=as_json)
    if out:
        typer.echo(_write(model, out, on_rig), err=as_json)


def _write(model: Any, out: Path, on_rig: dict[str, Any]) -> str:
    """A name with neither .json nor .toml gets a system file; from DMD or EDMD, the model."""
    suffix = out.suffix.lower()
    if suffix == ".json" or (suffix != ".toml" and model.method in ("dmd", "edmd")):
        model.save(out)
        return f"Model: {out}"
    system = model.to_system(out.stem, **on_rig)
    system.save(out)
    caveat = "Scores on it are scores on the model, not on the real plant."
    return f"System file: {out}. {caveat}\n{target_text(system)}"


def _check_outputs(files: list[Path], out: Path | None, plot: Path | None) -> None:
    if out and out.resolve() in [file.resolve() for file in files]:
        raise InputError(f"--out would overwrite the measurements in {out}. Name another file.")
    if plot:
        from koopman_gym.plots.style import check_plot_path

        check_plot_path(plot)


def _summary(model: Any) -> dict[str, Any]:
    subspace, spectrum = getattr(model, "subspace", None), model.spectrum
    return {
        "version": 1,
        "method": model.method,
        "dt": model.dt,
        "discrete": model.discrete,
        "samples": model.samples,
        "equations": model.equations,
        "hidden": model.hidden,
        "history": model.history,
        "held_out": dataclasses.asdict(model.held_out),
        "spectrum": None if spectrum is None else [[v.real, v.imag] for v in spectrum.tolist()],
        "subspace": subspace
        and {
            "converged": subspace.converged,
            "observables": subspace.observables,
            "K": subspace.K.tolist(),
        },
        "angles": [angle.name for angle in model.angles],
        "notes": model.notes,
    }


def _print(model: Any, episodes: int) -> None:
    from koopman_gym.analysis.analysis import indent
    from koopman_gym.expressions.formatting import format_number

    print(
        f"{counted(model.samples, 'sample')} in {counted(episodes, 'episode')}, dt = "
        f"{model.dt:.6g}\n"
    )
    if model.method == "sindy":
        print(f"{indent(model)}\n\n{model.subspace}")
        if model.subspace.converged:
            print(indent(model.subspace.equations(model.inputs, "+" if model.discrete else "'")))
    elif model.method == "narx":
        print(indent(model))
        print(
            f"\nx[-1] is x a sample ago. It predicts from {counted(model.history, 'past sample')}."
        )
    else:
        short = len(model.observables) + len(model.products) <= 12
        print(indent(model) if short else "  (--json has the equations)")
        print(f"\nObservables ({len(model.observables)}): {', '.join(model.observables)}")
        if model.products:
            print(f"Further terms, in inputs and past samples: {len(model.products)}")
        print(
            "They were chosen to predict well; whether they span an invariant subspace is not "
            "tested."
        )
        print(
            "Largest eigenvalues:",
            ", ".join(map(format_number, model.spectrum[:_EIGENVALUES_SHOWN])),
        )
    if model.lags.lead:
        print("u[+1] is an input that acts within the sample that is predicted.")
    print("", model.held_out, *model.notes, sep="\n")
