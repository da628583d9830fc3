"""`koopman-gym export`."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from koopman_gym.cli import arguments
from koopman_gym.errors import InputError, counted
from koopman_gym.evaluation.units import percent

if TYPE_CHECKING:
    from koopman_gym.agent.interface import Agent

_NOTABLE = 0.01  # Of an input's range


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
    float32: Annotated[bool, typer.Option("--float32", help="C in single precision.")] = False,
    law_alone: Annotated[
        bool, typer.Option("--law-alone", help="C without the estimator: a law of the whole state.")
    ] = False,
) -> None:
    """Design a controller, and save it or write it as a C function."""
    from koopman_gym.agent.c_names import check_function_name
    from koopman_gym.agent.folder import RECORD
    from koopman_gym.agent.interface import Agent, overrides
    from koopman_gym.agent.registry import with_observer
    from koopman_gym.evaluation.harness import design
    from koopman_gym.files.atomic import write_atomically

    system, is_c = arguments.chosen_system(env, settings), out.suffix.lower() == ".c"
    check_function_name(function)
    if not is_c and (float32 or law_alone):
        raise InputError(f"--float32 and --law-alone are for C, but {out} does not end in .c.")
    if not is_c and (out.is_file() or (out / RECORD).exists()):
        raise InputError(f"{out} is taken. Name a new folder, or a file that ends in .c.")
    out.parent.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=out.parent).close()  # Fail now, not after the design.
    designed = design(system, agent, seed, arguments.key_values(option, "--option")).agent
    if not isinstance(designed, Agent):
        raise InputError(f"{agent} has no law to export. Make it a design.FeedbackAgent.")
    if is_c:
        designed = _without_estimator(designed) if law_alone else with_observer(designed)
        source = designed.to_c(function, float32=True) if float32 else designed.to_c(function)
        write_atomically(out, source)
        print(f"C function {function}: {out}")
        if not overrides(designed, "to_c"):
            _report(designed, float32)
    else:
        designed.save(out)
        print(f"Saved {agent}. Its folder stands wherever a name may: --agents {out}")


def _without_estimator(agent: "Agent") -> "Agent":
    from koopman_gym.agent.estimating import EstimatingAgent

    return agent.agent if isinstance(agent, EstimatingAgent) else agent


def _report(agent: "Agent", float32: bool) -> None:
    from koopman_gym.agent.c_check import EPISODES, NotCheckedError, largest_difference
    from koopman_gym.compiler.c_code import DOUBLE, FLOAT

    law, precision = agent._c_law().law, FLOAT if float32 else DOUBLE

    def size(count: int) -> str:
        return f"{counted(count, 'number')}, {count * precision.dtype().itemsize:,} bytes"

    print(f"Tables: {size(len(law.table))}. Memory: {size(len(law.memory))}.")
    print(f"A call takes up to {counted(len(law.program.operations), 'operation')}.")
    if not agent.system.m:
        return
    try:
        worst = largest_difference(agent, precision)
    except NotCheckedError as error:
        print(f"The largest error against Python is unknown: {error}.")
        return
    print(
        f"Largest error against Python, in {EPISODES} episodes: {worst.size:.2g} in {worst.input}, "
        f"which is {percent(worst.share)} of its range."
    )
    if worst.share > _NOTABLE:
        remedy = "Use double precision, or try" if float32 else "Try"
        print(f"Warning: the C does not act as the agent does. {remedy} it on a simulated plant.")
