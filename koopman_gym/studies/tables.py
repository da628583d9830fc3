"""The report's tables as plain text, whatever they are then written as."""

import itertools
from dataclasses import dataclass

import numpy as np

from koopman_gym.errors import counted
from koopman_gym.evaluation import units
from koopman_gym.evaluation.statistics import beats_optimum
from koopman_gym.evaluation.units import duration
from koopman_gym.studies import scores as statistics
from koopman_gym.studies.results import EnvResults
from koopman_gym.studies.scores import Score

METHOD = (
    "The gap is total cost / total optimal cost - 1, from the same starts; an episode that "
    "diverges counts with its crash charge. An exact optimum comes from a Riccati recursion. A "
    "numerical one is an upper bound; where an agent beats it, it is solved again from that "
    "agent's episode. A 95 % interval resamples episodes if every seed gives the same controller, "
    "and is Student's t over seeds if not; with one seed it leaves out the luck of training. IQM "
    "is the interquartile mean of the seeds' gaps; with fewer than four it is their mean. Samples "
    "and times are means over seeds; design includes training, and CPU is for a whole job."
)

Scores = dict[str, Score]


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[str]]


def marked(agent: str, complete: bool) -> str:
    return agent if complete else f"{agent} (incomplete)"


def seed_count(score: Score) -> str:
    return str(score.seeds) if score.complete else f"{score.seeds} of {score.planned}"


def incomplete_agents(envs: list[EnvResults], boards: list[Scores]) -> set[str]:
    """Those that lack a gap somewhere. To refuse a whole environment is no lack."""
    lacking = {agent for board in boards for agent, score in board.items() if not score.complete}
    return lacking | {p.agent for env in envs for p in env.problems if p.kind != "refused"}


def overall_table(envs: list[EnvResults], boards: list[Scores]) -> Table:
    by_agent: dict[str, list[Score]] = {}
    for board in boards:
        for agent, score in board.items():
            by_agent.setdefault(agent, []).append(score)
    gaps = {agent: statistics.overall_gap(scores) for agent, scores in by_agent.items()}
    incomplete = incomplete_agents(envs, boards)

    def place(agent: str) -> tuple[bool, int, float]:
        """More environments first, since scores over other sets do not compare."""
        return agent in incomplete, -len(by_agent[agent]), statistics.rank(gaps[agent])

    rows = []
    for agent in sorted(by_agent, key=place):
        scores = by_agent[agent]
        runs = [result for env in envs for result in env.agents.get(agent, {}).values()]
        rows.append(
            [
                marked(agent, agent not in incomplete),
                f"{len(scores)} of {len(envs)}",
                units.gap(gaps[agent]),
                units.interval(statistics.overall_interval(scores)),
                units.gap(float(np.fmax.reduce([score.gap for score in scores]))),
                f"{sum(len(r['diverged']) for r in runs):,} of "
                f"{sum(len(r['costs']) for r in runs):,}",
                duration(sum(result["cpu_seconds"] for result in runs)),
            ]
        )
    return Table(
        ["agent", "environments", "IQM gap", "95 % interval", "worst gap", "diverged", "CPU time"],
        rows,
    )


def gap_table(envs: list[EnvResults], boards: list[Scores]) -> Table:
    agents = list(
        dict.fromkeys(
            name for env in envs for name in (*env.agents, *(p.agent for p in env.problems))
        )
    )
    agents = [
        agent for agent in agents if agent != "optimum" or any(agent in board for board in boards)
    ]
    agents.sort(key=incomplete_agents(envs, boards).__contains__)

    def cell(env: EnvResults, board: Scores, agent: str) -> str:
        if agent not in board:
            return ", ".join(sorted({p.kind for p in env.problems if p.agent == agent}))
        score = board[agent]
        lost = sum(len(result["diverged"]) for result in env.agents[agent].values())
        text = f"{lost:,} diverged" if lost else units.gap(score.gap)
        return text if score.complete else f"{text} (incomplete: {seed_count(score)} seeds)"

    rows = [
        [env.label, env.kind, *(cell(env, board, a) for a in agents)]
        for env, board in zip(envs, boards, strict=True)
    ]
    return Table(["environment", "optimum", *agents], rows)


def leaderboard(env: EnvResults, board: Scores) -> Table:
    rows = []
    for agent, score in board.items():
        runs = list(env.agents[agent].values())
        samples = np.mean([result["details"].get("samples", 0) for result in runs])
        rows.append(
            [
                marked(agent, score.complete),
                units.gap(score.gap),
                units.interval(score.interval),
                units.gap(float(statistics.interquartile_mean(score.seed_gaps))),
                units.gap(statistics.median(score.seed_gaps)),
                seed_count(score),
                f"{sum(len(result['diverged']) for result in runs):,}",
                f"{samples:,.0f}",
                *(
                    duration(float(np.mean([r[f"{part}_seconds"] for r in runs])))
                    for part in ("design", "action", "cpu")
                ),
            ]
        )
    return Table(
        [
            "agent",
            "gap",
            "95 % interval",
            "IQM",
            "median",
            "seeds",
            "diverged",
            "samples",
            "design",
            "action",
            "CPU",
        ],
        rows,
    )


def paired_table(board: Scores) -> Table:
    rows = []
    for (first, a), (second, b) in itertools.combinations(board.items(), 2):
        if np.array_equal(np.isnan(a.seed_gaps), np.isnan(b.seed_gaps)):
            pair = f"{marked(second, b.complete)} less {marked(first, a.complete)}"
            ends = statistics.difference_interval(a, b)
            rows.append([pair, units.gap(b.gap - a.gap), units.interval(ends)])
    return Table(["paired difference in gap", "difference", "95 % interval"], rows)


def notes(env: EnvResults) -> list[str]:
    found = [env.system["note"]] if env.system.get("note") else []
    optima = [env.optimal_costs(seed, len(result["costs"])) for seed, result in env.optimum.items()]
    if unsolved := sum(int(np.isnan(costs).sum()) for costs in optima):
        found.append(f"{counted(unsolved, 'start')} with no optimum are left out of the gaps.")
    for runs in (env.optimum, *env.agents.values()):
        found += [f"Seed {seed}: {note}" for seed, r in runs.items() for note in r.get("notes", ())]
    for agent, runs in env.agents.items():
        wins = sum(
            int(beats_optimum(np.array(r["costs"]), env.optimal_costs(seed, len(r["costs"]))).sum())
            for seed, r in runs.items()
        )
        if wins and not env.is_noisy:  # Under noise, to win an episode is luck.
            found.append(f"{agent} beats the numerical optimum in {counted(wins, 'episode')}.")
        if failed := sum(result["details"].get("failed_solves", 0) for result in runs.values()):
            found.append(f"{agent} had {counted(failed, 'failed solve')}.")
        found += dict.fromkeys(
            f"{agent}: {r['details'][key]}"
            for r in runs.values()
            for key in ("warning", "note")
            if key in r["details"]
        )
    for (agent, kind, reason), group in itertools.groupby(
        env.problems, lambda p: (p.agent, p.kind, p.reason)
    ):
        found.append(
            f"{agent}, seed {', '.join(str(problem.seed) for problem in group)}, {kind}: {reason}"
        )
    return found
