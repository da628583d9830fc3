"""`koopman-gym map`."""

from pathlib import Path
from typing import Annotated

import typer

from koopman_gym.cli import arguments


def map_command(
    env: arguments.Env,
    out: Annotated[Path, typer.Option(help="The picture to write.")],
    agents: arguments.Agents = "lqr,koopman-hjb",
    resolution: Annotated[int, typer.Option(help="Starts along each state.")] = 14,
    seed: arguments.Seed = 0,
    settings: arguments.Settings = None,
) -> None:
    """Draw each agent's gap over the starts of a two-state system."""
    from koopman_gym.plots.gap_map import gap_map
    from koopman_gym.plots.style import check_plot_path

    system = arguments.chosen_system(env, settings)
    check_plot_path(out)
    gap_map(system, arguments.names(agents), resolution, seed).savefig(out, dpi=90)
    print(f"Plot: {out}")
