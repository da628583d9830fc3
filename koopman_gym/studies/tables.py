"""The report's tables as plain text, whatever they are then written as."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from koopman_gym.errors import counted
from koopman_gym.evaluation import units
from koopman_gym.evaluation.units import duration
from koopman_gym.studies import scores as statistics
from koopman_gym.studies.jobs import Result
from koopman_gym.studies.results import EnvResults
from koopman_gym.studies.scores import Leaderboard, Score

METHOD = (
    "The gap is total cost / total optimal cost - 1, from the same starts; an episode that "
    "diverges counts with its crash cost. An exact optimum comes from a Riccati recursion. A "
    "numerical one is an upper bound; where an agent beats it, it is solved again from that "
    "agent's episode. An informed one knows the state and the parameters, which the agents do not, "
    "so its gap includes the price of not knowing, and no agent may be able to reach 0. "
    "A 95 % interval resamples episodes if every seed gives the same controller, "
    "and is Student's t over seeds if not; with one seed it leaves out the luck of training. IQM "
    "is the interquartile mean of the seeds' gaps; with fewer than four it is their mean. Samples "
    "and times are means over seeds; design includes training, and CPU is for a whole job."
)


@dataclass(frozen=True)
class ReportTable:
    header: list[str]
    rows: list[list[str]]


def marked(agent: str, complete: bool) -> str:
    return agent if complete else f"{agent} (incomplete)"


def seed_count(score: Score) -> str:
    return str(score.seeds) if score.complete else f"{score.seeds} of {score.planned}"


def incomplete_agents(envs: list[EnvResults], boards: list[Leaderboard]) -> set[str]:
    """Those that lack a gap somewhere. A refusal of a whole environment does not count."""
    lacking = {agent for board in boards for agent, score in board.items() if not score.complete}
    failing = {job.agent for env in envs for job in env.unfinished if job.kind != "refused"}
    return lacking | failing


def overall_tables(envs: list[EnvResults], boards: list[Leaderboard]) -> dict[str, ReportTable]:
    """By heading. Plants that hide something are ranked apart from those that do not."""
    tracks = {
        "Overall": [i for i, env in enumerate(envs) if not env.is_hidden],
        "Overall, with sensors or drawn parameters": [i for i, e in enumerate(envs) if e.is_hidden],
    }
    return {
        heading: overall_table([envs[i] for i in rows], [boards[i] for i in rows])
        for heading, rows in tracks.items()
        if rows
    }


def overall_table(envs: list[EnvResults], boards: list[Leaderboard]) -> ReportTable:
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
        diverged = sum(len(result["diverged"]) for result in runs)
        episodes = sum(len(result["costs"]) for result in runs)
        rows.append(
            [
                marked(agent, agent not in incomplete),
                f"{len(scores)} of {len(envs)}",
                units.gap(gaps[agent]),
                units.interval(statistics.overall_interval(scores)),
                units.gap(float(np.fmax.reduce([score.gap for score in scores]))),
                f"{diverged:,} of {episodes:,}",
                duration(sum(result["cpu_seconds"] for result in runs)),
            ]
        )
    header = ["agent", "environments", "IQM gap", "95 % interval", "worst gap", "diverged"]
    return ReportTable([*header, "CPU time"], rows)


def gap_table(envs: list[EnvResults], boards: list[Leaderboard]) -> ReportTable:
    names = (name for env in envs for name in (*env.agents, *(job.agent for job in env.unfinished)))
    agents, incomplete = list(dict.fromkeys(names)), incomplete_agents(envs, boards)
    if not any("optimum" in board for board in boards):  # Its unfinished jobs get no column.
        agents = [agent for agent in agents if agent != "optimum"]
    agents.sort(key=lambda agent: agent in incomplete)

    def cell(env: EnvResults, board: Leaderboard, agent: str) -> str:
        if agent not in board:
            return ", ".join(sorted({job.kind for job in env.unfinished if job.agent == agent}))
        score, diverged = board[agent], env.diverged(agent)
        text = f"{diverged:,} diverged" if diverged else units.gap(score.gap)
        return text if score.complete else f"{text} (incomplete: {seed_count(score)} seeds)"

    rows = [
        [env.label, env.kind, *(cell(env, board, a) for a in agents)]
        for env, board in zip(envs, boards, strict=True)
    ]
    return ReportTable(["environment", "optimum", *agents], rows)


def leaderboard(env: EnvResults, board: Leaderboard) -> ReportTable:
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
                f"{env.diverged(agent):,}",
                f"{samples:,.0f}",
                *(_mean_time(runs, part) for part in ("design", "action", "cpu")),
            ]
        )
    header = ["agent", "gap", "95 % interval", "IQM", "median", "seeds", "diverged", "samples"]
    return ReportTable([*header, "design", "action", "CPU"], rows)


def _mean_time(runs: list[Result], part: str) -> str:
    return duration(float(np.mean([result[f"{part}_seconds"] for result in runs])))


def paired_table(board: Leaderboard) -> ReportTable:
    rows = []
    for (first, a), (second, b) in itertools.combinations(board.items(), 2):
        if np.array_equal(np.isnan(a.seed_gaps), np.isnan(b.seed_gaps)):
            pair = f"{marked(second, b.complete)} less {marked(first, a.complete)}"
            ends = statistics.difference_interval(a, b)
            rows.append([pair, units.gap(b.gap - a.gap), units.interval(ends)])
    return ReportTable(["paired difference in gap", "difference", "95 % interval"], rows)


def notes(env: EnvResults) -> list[str]:
    found = [env.system["note"]] if env.system.get("note") else []
    optima = [env.optimal_costs(seed, len(result["costs"])) for seed, result in env.optimum.items()]
    if unsolved := sum(int(np.isnan(costs).sum()) for costs in optima):
        found.append(f"{counted(unsolved, 'start')} with no optimum are left out of the gaps.")
    for runs in (env.optimum, *env.agents.values()):
        found += [f"Seed {seed}: {note}" for seed, r in runs.items() for note in r.get("notes", ())]
    for agent in env.agents:
        found += _agent_notes(env, agent)
    alike = itertools.groupby(env.unfinished, lambda job: (job.agent, job.kind, job.reason))
    for (agent, kind, reason), jobs in alike:
        seeds = ", ".join(str(job.seed) for job in jobs)
        found.append(f"{agent}, seed {seeds}, {kind}: {reason}")
    return found


def _agent_notes(env: EnvResults, agent: str) -> Iterator[str]:
    details = [result["details"] for result in env.agents[agent].values()]
    if wins := env.wins(agent):
        yield f"{agent} beats the numerical optimum in {counted(wins, 'episode')}."
    if failed := sum(facts.get("failed_solves", 0) for facts in details):
        yield f"{agent} had {counted(failed, 'failed solve')}."
    remarks = (facts[key] for facts in details for key in ("warning", "note") if key in facts)
    yield from dict.fromkeys(f"{agent}: {remark}" for remark in remarks)
