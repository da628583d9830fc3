"""`koopman-gym train`."""

import math
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from koopman_gym.cli import arguments
from koopman_gym.errors import InputError
from koopman_gym.evaluation.units import duration, gap


def train_command(
    env: arguments.Env,
    out: Annotated[Path, typer.Option(help="A new folder for the trained agent.")],
    agent: Annotated[str, typer.Option(help="ppo, sac or td3.")] = "td3",
    budget: Annotated[int | None, typer.Option(help="Environment steps to train for.")] = None,
    lifted: Annotated[
        bool, typer.Option("--lifted", help="Observe the invariant subspace.")
    ] = False,
    option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="A hyperparameter: gamma=0.99.")
    ] = None,
    seed: arguments.Seed = 0,
    settings: arguments.Settings = None,
) -> None:
    """Train an RL agent, and save it with its learning curve."""
    from koopman_gym.agent.folder import RECORD
    from koopman_gym.agent.registry import find_agent
    from koopman_gym.agent.trained import TrainedAgent
    from koopman_gym.evaluation.harness import design
    from koopman_gym.plots.learning import learning_figure

    system = arguments.chosen_system(env, settings)
    options: dict[str, object] = {"lifted": True} if lifted else {}
    options |= arguments.key_values(option, "--option") | (
        {} if budget is None else {"budget": budget}
    )
    factory = find_agent(agent)
    if not (isinstance(factory, type) and issubclass(factory, TrainedAgent)):
        raise InputError(f"{agent} is not trained. Choose ppo, sac or td3, or pass it to compare.")
    find_agent(agent, options)
    if (out / RECORD).exists():
        raise InputError(f"{out} already holds a trained agent. Delete it, or name another folder.")
    out.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=out).close()  # Fail now, not after the training.
    trained = design(system, agent, seed, options).agent
    trained.save(out)
    record = trained.training
    learning_figure({agent: [record["curve"]]}, system.name).savefig(
        out / "learning-curve.png", dpi=110
    )
    gaps = [point["gap"] for point in record["curve"] if point["gap"] is not None] or [math.nan]
    kept = gaps[-1] if record["settings"].get("keep") == "last" else min(gaps)
    print(
        f"Trained {agent} on {system.name} for {record['samples']:,} steps, in "
        f"{duration(record['cpu_seconds'])}. The saved checkpoint has a gap of {gap(kept)} on "
        f"the validation starts.\nFor a fair score, pass the folder to compare: --agents {out}"
    )
