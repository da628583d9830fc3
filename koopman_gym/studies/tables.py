"""The report's tables as plain text, whatever they are then written as."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from koopman_gym.errors import counted
from koopman_gym.evaluation import units
from koopman_gym.evaluation.floor import NUMERICAL_STARTS
from koopman_gym.evaluation.statistics import known_mean
from koopman_gym.evaluation.units import duration
from koopman_gym.studies import scores as statistics
from koopman_gym.studies.jobs import Result
from koopman_gym.studies.learning_curves import MILESTONES, OVERRUN, Curve, curve_of, reached_by
from koopman_gym.studies.results import EnvResults, Track
from koopman_gym.studies.scores import Leaderboard, Score

METHOD = (
    "The gap is total cost / total optimal cost - 1, from the same starts; an episode that "
    "diverges counts with its crash cost. The score is the mean of optimal cost / cost, which no "
    "one episode can decide: 1 is optimal, and a crash counts as 0. Success is the share of "
    "episodes with a gap under 10 %. An exact optimum comes from a Riccati recursion. A "
    "numerical one is an upper bound; where an agent beats it, it is solved again from that "
    "agent's episode. An informed one knows the state and the parameters, which the agents do not, "
    "so its gap includes the price of not knowing, and no agent may be able to reach 0. "
    "A 95 % interval resamples episodes if every seed gives the same controller, and is Student's "
    "t over seeds if not, for a gap on a log scale; with one seed it leaves out the luck of "
    "training. IQM is the interquartile mean over seeds, and overall over environments too. "
    "Learners are ranked apart from agents that are given the equations. A learner's floor is the "
    "gap of the policy that is optimal for its discount; a numerical one is from "
    f"{NUMERICAL_STARTS} starts a seed. Steps and times are means over seeds; design includes "
    "training, and CPU is for a whole job."
)
TRACKS = {
    Track(is_learned=False, is_hidden=False): "Known: given the equations and the state",
    Track(is_learned=False, is_hidden=True): "Hidden: given nominal equations and the readings",
    Track(is_learned=True, is_hidden=False): "Learned: from counted steps",
    Track(is_learned=True, is_hidden=True): "Learned: from counted steps, with hidden plants",
}


@dataclass(frozen=True)
class ReportTable:
    header: list[str]
    rows: list[list[str]]


def marked(agent: str, complete: bool, is_over_budget: bool = False) -> str:
    marks = ["incomplete"] * (not complete) + ["over budget"] * is_over_budget
    return f"{agent} ({', '.join(marks)})" if marks else agent


def marked_on(env: EnvResults, agent: str, score: Score) -> str:
    return marked(agent, score.complete, env.overrun(agent) is not None)


def seed_count(score: Score) -> str:
    return str(score.seeds) if score.complete else f"{score.seeds} of {score.planned}"


def incomplete_agents(envs: list[EnvResults], boards: list[Leaderboard]) -> set[str]:
    """Those that lack a gap somewhere. A refusal of a whole environment does not count."""
    lacking = {agent for board in boards for agent, score in board.items() if not score.complete}
    failing = {job.agent for env in envs for job in env.unfinished if job.kind != "refused"}
    return lacking | failing


def by_track(envs: list[EnvResults], boards: list[Leaderboard]) -> dict[str, list[Leaderboard]]:
    """By heading, each environment's scores in that track."""
    tracks = {
        heading: [
            {agent: score for agent, score in board.items() if env.track(agent) == track}
            for env, board in zip(envs, boards, strict=True)
        ]
        for track, heading in TRACKS.items()
    }
    return {heading: parts for heading, parts in tracks.items() if any(parts)}


def ranking(envs: list[EnvResults], boards: list[Leaderboard]) -> dict[str, list[Score]]:
    """Each agent's scores, with the best overall first."""
    by_agent: dict[str, list[Score]] = {}
    for board in boards:
        for agent, score in board.items():
            by_agent.setdefault(agent, []).append(score)
    incomplete = incomplete_agents(envs, boards)

    def place(agent: str) -> tuple[bool, int, float]:
        """More environments first, since scores over other sets do not compare."""
        scores = by_agent[agent]
        return agent in incomplete, -len(scores), statistics.rank(-statistics.overall_score(scores))

    return {agent: by_agent[agent] for agent in sorted(by_agent, key=place)}


def overall_table(envs: list[EnvResults], boards: list[Leaderboard]) -> ReportTable:
    """Of one track's scores."""
    incomplete, rows = incomplete_agents(envs, boards), []
    is_hidden = any(env.is_hidden for env, board in zip(envs, boards, strict=True) if board)
    learns = any(env.is_learner(a) for env, board in zip(envs, boards, strict=True) for a in board)
    for agent, scores in ranking(envs, boards).items():
        own = [env for env, board in zip(envs, boards, strict=True) if agent in board]
        runs = [result for env in own for result in env.agents[agent].values()]
        diverged = sum(len(result["diverged"]) for result in runs)
        episodes = sum(len(result["costs"]) for result in runs)
        low, high = statistics.overall_interval(scores)
        rows.append(
            [
                marked(agent, agent not in incomplete, any(env.overrun(agent) for env in own)),
                f"{len(scores)} of {sum(env.is_hidden == is_hidden for env in envs)}",
                units.score(statistics.overall_score(scores)),
                "n/a" if np.isnan(low) else f"{units.score(low)} to {units.score(high)}",
                units.score(float(statistics.interquartile_mean(statistics.run_scores(scores)))),
                units.percent(known_mean(np.array([score.success for score in scores]))),
                units.gap(statistics.median(np.array([score.gap for score in scores]))),
                units.gap(float(np.fmax.reduce([score.gap for score in scores]))),
                f"{diverged:,} of {episodes:,}",
                *[_steps([env.steps(agent) for env in own])] * learns,
                duration(sum(result["cpu_seconds"] for result in runs)),
            ]
        )
    header = ["agent", "environments", "score", "95 % interval", "IQM score", "success"]
    header += ["median gap", "worst gap", "diverged", *["steps"] * learns, "CPU time"]
    return ReportTable(header, rows)


def _steps(counts: list[float | None]) -> str:
    known = [count for count in counts if count is not None]
    return f"{np.mean(known):,.0f}" if len(known) == len(counts) else "unknown"


def gap_table(envs: list[EnvResults], boards: list[Leaderboard]) -> ReportTable:
    names = (name for env in envs for name in (*env.agents, *(job.agent for job in env.unfinished)))
    agents, incomplete = list(dict.fromkeys(names)), incomplete_agents(envs, boards)
    if not any("optimum" in board for board in boards):  # Its unfinished jobs get no column.
        agents = [agent for agent in agents if agent != "optimum"]
    learners = {agent for env in envs for agent in env.agents if env.is_learner(agent)}
    agents.sort(key=lambda agent: (agent in learners, agent in incomplete))

    def cell(env: EnvResults, board: Leaderboard, agent: str) -> str:
        if agent not in board:
            return ", ".join(sorted({job.kind for job in env.unfinished if job.agent == agent}))
        score, diverged = board[agent], env.diverged(agent)
        text = f"{diverged:,} diverged" if diverged else units.gap(score.gap)
        text = marked(text, True, env.overrun(agent) is not None)
        return text if score.complete else f"{text} (incomplete: {seed_count(score)} seeds)"

    rows = [
        [env.label, env.kind, *(cell(env, board, a) for a in agents)]
        for env, board in zip(envs, boards, strict=True)
    ]
    return ReportTable(["environment", "optimum", *agents], rows)


def leaderboard(env: EnvResults, board: Leaderboard) -> ReportTable:
    """Of one track's scores."""
    learns, rows = any(map(env.is_learner, board)), []
    for agent, score in board.items():
        runs = list(env.agents[agent].values())
        rows.append(
            [
                marked_on(env, agent, score),
                units.gap(score.gap),
                *[_floor(runs)] * learns,
                units.interval(score.interval),
                units.score(score.mean_score),
                units.percent(score.success),
                units.gap(float(statistics.interquartile_mean(score.seed_gaps))),
                units.gap(statistics.median(score.seed_gaps)),
                seed_count(score),
                f"{env.diverged(agent):,}",
                *[_steps([env.steps(agent)])] * learns,
                *(_mean_time(runs, part) for part in ("design", "action", "cpu")),
            ]
        )
    header = ["agent", "gap", *["floor"] * learns, "95 % interval", "score", "success", "IQM gap"]
    header += ["median gap", "seeds", "diverged", *["steps"] * learns, "design", "action", "CPU"]
    return ReportTable(header, rows)


def _floor(runs: list[Result]) -> str:
    floors = [run["floor"] for run in runs if run.get("floor") is not None]
    return f"{units.gap(float(np.mean(floors)))} (gamma {runs[0]['gamma']:g})" if floors else ""


def learning_curves(env: EnvResults, board: Leaderboard) -> dict[str, list[Curve]]:
    """Of each learner whose steps were counted, a curve for each seed with a gap."""
    curves = {}
    for agent in filter(env.is_learner, board):
        gaps, runs = dict(zip(env.seeds, board[agent].seed_gaps, strict=True)), env.agents[agent]
        if env.steps(agent) is not None:
            curves[agent] = [curve_of(run, gaps[seed]) for seed, run in runs.items()]
    return curves


def milestone_table(env: EnvResults, board: Leaderboard) -> ReportTable:
    """The median over seeds, of each one's latest checkpoint by then."""
    curves, rows = learning_curves(env, board), []
    for agent in filter(env.is_learner, board):
        cells = [
            _at(curves[agent], steps) if agent in curves else "unknown" for steps in MILESTONES
        ]
        rows.append([marked_on(env, agent, board[agent]), *cells])
    return ReportTable(["median gap, by steps", *(f"{steps:,}" for steps in MILESTONES)], rows)


def _at(curves: list[Curve], steps: int) -> str:
    points = [point for curve in curves if (point := reached_by(curve, steps))]
    if len(points) < len(curves):
        return ""
    gap = units.gap(statistics.median(np.array([point["gap"] for point in points], dtype=float)))
    taken = np.median([point["samples"] for point in points])
    return gap if taken * OVERRUN >= steps else f"{gap} (at {taken:,.0f})"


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
    if overrun := env.overrun(agent):
        yield f"{agent} took {overrun[0]:,} steps, against a budget of {overrun[1]:,}."
    if failed := sum(facts.get("failed_solves", 0) for facts in details):
        yield f"{agent} had {counted(failed, 'failed solve')}."
    remarks = (facts[key] for facts in details for key in ("warning", "note") if key in facts)
    yield from dict.fromkeys(f"{agent}: {remark}" for remark in remarks)
