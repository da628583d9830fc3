"""`koopman-gym export`."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from koopman_gym.cli import arguments
from koopman_gym.errors import InputError


def export_command(
    env: arguments.Env,
    out: Annotated[Path, typer.Option(help="A file that ends in .c, or a new folder.")],
    agent: Annotated[
        str, typer.Option(help="A name, a saved agent's folder or module:attribute.")
    ] = "koopman-hjb",
    function: Annotated[str, typer.Option(help="The C function's name.")] = "control",
    option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="An option of the agent.")
    ] = None,
    seed: arguments.Seed = 0,
    settings: arguments.Settings = None,
) -> None:
    """Design a controller, and save it or write it as a C function."""
    from koopman_gym.agent.c_names import check_function_name
    from koopman_gym.agent.folder import RECORD
    from koopman_gym.agent.interface import Agent
    from koopman_gym.evaluation.harness import design
    from koopman_gym.files.atomic import write_atomically

    system, is_c = arguments.chosen_system(env, settings), out.suffix.lower() == ".c"
    check_function_name(function)
    if not is_c and (out.is_file() or (out / RECORD).exists()):
        raise InputError(f"{out} is taken. Name a new folder, or a file that ends in .c.")
    out.parent.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=out.parent).close()  # Fail now, not after the design.
    designed = design(system, agent, seed, arguments.key_values(option, "--option")).agent
    if not isinstance(designed, Agent):
        raise InputError(f"{agent} has no law to export. Make it a design.FeedbackAgent.")
    if is_c:
        write_atomically(out, designed.to_c(function))
        print(f"C function {function}: {out}")
    else:
        designed.save(out)
        print(f"Saved {agent}. Its folder stands wherever a name may: --agents {out}")
