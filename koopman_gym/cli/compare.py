"""`koopman-gym compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from koopman_gym.cli import arguments
from koopman_gym.cli.output import print_json, print_table, strays_to_stderr, target_text
from koopman_gym.errors import DesignError, InputError, counted, unknown
from koopman_gym.evaluation.units import duration, gap, interval, percent, score

if TYPE_CHECKING:
    from koopman_gym.evaluation.comparison import Comparison
    from koopman_gym.systems.system import System


def compare_command(
    env: arguments.Env,
    agents: Annotated[
        str | None,
        typer.Option(
            help=f"{arguments.AGENTS} By default lqr, kooc and, where that has no law, koopman-hjb."
        ),
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option(metavar="AGENT.KEY=VALUE", help="An agent's option: nmpc.horizon=20."),
    ] = None,
    episodes: Annotated[int | None, typer.Option(help="Random starts; 100 by default.")] = None,
    seed: arguments.Seed = 0,
    x0: Annotated[list[str] | None, typer.Option(help="A start: --x0=-5,5. May repeat.")] = None,
    settings: arguments.Settings = None,
    steps: Annotated[int | None, typer.Option(help="The length of an episode.")] = None,
    plot: Annotated[
        Path | None,
        typer.Option(help="Draw the first episode, and gaps by drawn parameter, to this file."),
    ] = None,
    as_json: arguments.Json = False,
    animate: Annotated[
        Path | None,
        typer.Option(metavar="FILE.gif", help="Play the first episode beside the optimum's."),
    ] = None,
) -> None:
    """Score agents against the optimum, all from the same starts."""
    from koopman_gym.evaluation.comparison import Entrant, compare
    from koopman_gym.evaluation.harness import choose_starts

    system = arguments.chosen_system(env, settings, steps)
    given = [system.check_start(arguments.value_of(text)) for text in x0] if x0 else None
    starts = choose_starts(system, episodes, seed, given)
    chosen: dict[str, dict[str, Any]] = {
        name: {} for name in arguments.names("lqr,kooc" if agents is None else agents)
    }
    if not chosen:
        raise InputError("--agents is empty. Name at least one, such as --agents lqr.")
    for key, value in arguments.key_values(option, "--option").items():
        name, _, setting = key.rpartition(".")
        if name not in chosen:
            raise InputError(f"--option takes AGENT.KEY=VALUE. {unknown('agent', name, chosen)}")
        chosen[name][setting] = value
    if plot:
        from koopman_gym.plots.style import check_plot_path

        check_plot_path(plot)
    if animate:
        from koopman_gym.plots.animation import check_animation_path

        check_animation_path(animate)
    with strays_to_stderr():
        if agents is None and _kooc_has_no_law(system):
            typer.echo(
                "kooc has no law here; adding koopman-hjb, which may take two minutes.", err=True
            )
            chosen["koopman-hjb"] = {}
        entrants = {name: Entrant(name, options) for name, options in chosen.items()}
        comparison = compare(system, entrants, starts, seed, keep=int(bool(plot or animate)))
    if as_json:
        print_json(comparison.summary())
    else:
        _print(comparison)
    if plot or animate:
        _draw(comparison, plot, animate)
    for label, path in (("Plot", plot), ("Animation", animate)):
        if path:
            typer.echo(f"{label}: {path}", err=as_json)


def _kooc_has_no_law(system: "System") -> bool:
    from koopman_gym.agent.registry import make_agent

    try:
        make_agent("kooc", system)
    except DesignError:
        return system.m > 0
    return False


def _print(comparison: "Comparison") -> None:
    system, count = comparison.scorer.system, len(comparison.scorer.starts)
    timing = "a map" if system.discrete else f"dt = {system.dt:g}"
    print(
        f"{system.name}: {counted(count, 'episode')} of {counted(system.steps, 'step')}, {timing}\n"
    )
    if system.target.any() or system.note:
        print(f"{target_text(system)}\n")
    if system.vary:
        print(f"Each episode draws {system.variation}.\n")
    if system.sensors.declared:
        print(f"Sensors read {system.sensors}.\n")
    header = [
        "agent",
        "mean cost",
        "gap",
        "95 % interval",
        "score",
        "within 10 %",
        "diverged",
        "at limit",
        "design",
        "action",
    ]
    optimum = comparison.scorer.optimum
    kind = optimum.kind + (", in doubt" if optimum.doubtful else "")
    rows = [
        [f"optimum ({kind})", f"{comparison.mean_optimal_cost:.7g}".replace("nan", "not found")]
    ]
    lines = []
    for name, result in comparison.results.items():
        if isinstance(result, str):
            rows.append([name, "not scored"])
            lines.append(f"{name}: {result}")
            continue
        rows.append(
            [
                name,
                f"{result.mean_cost:.7g}",
                gap(result.gap) + (" (in doubt)" if result.doubts else ""),
                interval(result.gap_interval) if count > 1 else "n/a",
                score(result.score),
                percent(result.success()),
                str(result.diverged.sum()),
                percent(result.saturation),
                duration(result.design_seconds),
                duration(result.action_seconds),
            ]
        )
        lines += [f"{name}: {_fact(key, value)}" for key, value in result.details.items()]
    print_table(header, rows)
    print("", *lines, *comparison.notes(), sep="\n")


def _fact(key: str, value: object) -> str:
    if key.endswith("gap") and isinstance(value, float):
        return f"{key.replace('_', ' ')}: {gap(value)}"
    if key.endswith("_seconds") and isinstance(value, float):
        return f"{key.removesuffix('_seconds').replace('_', ' ')}: {duration(value)}"
    text = str(value) if isinstance(value, str) else f"{key.replace('_', ' ')}: {value}"
    return text if len(text) <= 400 else text[:400] + " ... (--json has all of it)"


def _draw(comparison: "Comparison", plot: Path | None, animation: Path | None) -> None:
    from koopman_gym.plots.animation import save_animation
    from koopman_gym.plots.episodes import trajectory_figure
    from koopman_gym.plots.hidden import hidden_sections
    from koopman_gym.reference.regret import first_episode_regrets

    scorer = comparison.scorer
    best = scorer.optimum.trajectory(scorer.system, scorer.starts, 0)
    episodes = {name: result.trajectories[0] for name, result in comparison.scored.items()}
    kind = "exact" if scorer.optimum.exact[0] else "numerical"
    kind = "informed" if scorer.optimum.informed else kind
    if plot:
        regrets = first_episode_regrets(scorer.system, episodes, scorer.seed) if best else None
        below = hidden_sections(scorer.system, comparison.scored)
        figure = trajectory_figure(
            scorer.system, episodes, best, kind, regrets=regrets, below=below
        )
        figure.savefig(plot, dpi=110)
    if animation:
        save_animation(animation, scorer.system, episodes, best)
