"""The report's numbers, against values worked out by hand, and its intervals' coverage."""

import csv
import io

import numpy as np
import pytest
import scipy.stats

from koopman_gym.evaluation import units
from koopman_gym.provenance import release
from koopman_gym.studies import figures, report, scores, tables
from koopman_gym.studies.page import page
from koopman_gym.studies.results import EnvResults, StudyResults, UnfinishedJob


def finished(costs):
    times = {"design_seconds": 2.0, "action_seconds": 0.003, "cpu_seconds": 4.0}
    origin = {"libraries": {"koopman-gym": release()}, "common_start_cost": costs[0]}
    return {"costs": costs, "diverged": [], "details": {}, "kind": "exact"} | times | origin


def environment(label, **gaps):
    """Seed s has optimal costs (1, 3) x (s + 1). An agent has a gap a seed; None has failed."""
    env = EnvResults(label, {})
    for agent, by_seed in gaps.items():
        for seed, gap in enumerate(by_seed):
            best = np.array([1.0, 3.0]) * (seed + 1)
            env.optimum[seed] = finished(best.tolist())
            if gap is None:
                env.unfinished.append(UnfinishedJob(agent, seed, "failed", "out of luck"))
            else:
                env.agents.setdefault(agent, {})[seed] = finished((best * (1 + gap)).tolist())
    return env


def boards_of(envs):
    return [scores.score_agents(env, index) for index, env in enumerate(envs)]


def column(table, title):
    return [row[table.header.index(title)] for row in table.rows]


def test_the_tables_numbers():
    envs = [
        environment("A", poor=[0.6, 0.3, 1.2], good=[0.1, 0.1, 0.1]),
        environment("B", poor=[0.2, 0.5, 9.0], good=[0.04, 0.04, 0.04]),
    ]
    envs[1].agents["poor"][2]["diverged"] = [1]
    boards = boards_of(envs)
    # (1 x 0.6 + 2 x 0.3 + 3 x 1.2) / 6 = 0.8
    assert tables.gap_table(envs, boards).rows == [
        ["A", "exact", "80 %", "10 %"],
        ["B", "exact", "1 diverged", "4 %"],
    ]
    good, poor = tables.leaderboard(envs[0], boards[0]).rows
    assert good[:4] == ["good", "10 %", "10 to 10 %", "0.909"]
    assert good[5:8] == ["10 %", "10 %", "3"]
    assert poor[:2] == ["poor", "80 %"]
    # The score is the mean of 1/1.6, 1/1.3 and 1/2.2.
    assert poor[3:] == ["0.616", "0 %", "70 %", "60 %", "3", "0", "2 s", "3 ms", "4 s"]
    assert column(tables.leaderboard(envs[1], boards[1]), "success") == ["100 %", "0 %"]
    good, poor = tables.overall_table(envs, boards).rows
    assert good[:5] == ["good", "2 of 2", "0.935", "0.935 to 0.935", "0.935"]
    assert good[6:] == ["7 %", "10 %", "0 of 12", "24 s"]
    # On B it scores 1/1.2, 1/1.5 and half of 1/10, and its gap is (0.2 + 2 x 0.5 + 3 x 9) / 6.
    assert poor[:3] == ["poor", "2 of 2", "0.566"]
    assert poor[4:] == ["0.629", "0 %", "275 %", "470 %", "1 of 12", "24 s"]
    assert tables.paired_table(boards[0]).rows[0][:2] == ["poor less good", "70 %"]


def test_an_incomplete_agent_is_marked_and_last_in_every_output(monkeypatch):
    envs = [environment("A", lucky=[0, None, None], steady=[0.5, 0.5, 0.5])]
    results, boards = StudyResults("study", envs), boards_of(envs)
    ranking = ["steady", "lucky (incomplete)"]
    leaderboard = tables.leaderboard(envs[0], boards[0])
    assert column(leaderboard, "agent") == ranking
    assert column(leaderboard, "seeds") == ["3", "1 of 3"]
    assert column(tables.overall_table(envs, boards), "agent") == ranking
    cells = ["A", "exact", "50 %", "<0.001 % (incomplete: 1 of 3 seeds)"]
    assert tables.gap_table(envs, boards).rows == [cells]
    assert tables.paired_table(boards[0]).rows == []

    figure = figures.gaps_figure(envs, boards)
    assert [text.get_text() for text in figure.legends[0].texts] == ranking
    assert [text.get_text() for text in figure.axes[0].texts] == ["1 of 3 seeds"]
    monkeypatch.setattr(figures, "episode_figure", lambda *_: None)
    for text in (report._markdown(results, boards), page(results, boards, figure)):
        assert "Incomplete: 2 jobs" in text and text.count("lucky (incomplete)") == 2
    rows = list(csv.DictReader(io.StringIO(report._csv(results, boards))))
    marks = [(row["agent"], row["incomplete"]) for row in rows]
    assert marks == [("steady", "False")] * 6 + [("lucky", "True")] * 2


def test_failing_a_whole_environment_is_incomplete_and_refusing_it_is_not():
    envs = [
        environment("A", failing=[0.0], refusing=[0.2], steady=[0.5]),
        environment("B", failing=[None], steady=[0.5]),
    ]
    envs[1].unfinished.append(UnfinishedJob("refusing", 0, "refused", "no"))
    ranking = column(tables.overall_table(envs, boards_of(envs)), "agent")
    assert ranking == ["steady", "refusing", "failing (incomplete)"]


@pytest.mark.parametrize(("lost", "gap"), [([1], "10 %"), ([0, 1], "n/a")])
def test_a_seed_with_no_optimum_leaves_the_row_incomplete(lost, gap):
    env = environment("A", agent=[0.1, 0.9])
    for seed in lost:
        del env.optimum[seed]
    boards = boards_of([env])
    assert tables.leaderboard(env, boards[0]).rows[0][:2] == ["agent (incomplete)", gap]
    assert column(tables.overall_table([env], boards), "median gap") == [gap]


def test_a_gap_within_integration_error_shows_no_digits():
    assert units.percent(7.59e-7) == units.percent(-9e-6) == units.gap(0) == "<0.001 %"
    assert units.percent(0) == "0 %"
    assert units.gap(3.62e11) == units.gap(np.inf) == units.interval((2e3, 3e9)) == ">100000 %"
    assert (units.gap(9.997), units.gap(-4e5)) == ("1000 %", "<-100000 %")
    assert units.percent(1.2e-5) == "0.0012 %"
    assert units.interval((-1e-9, 2e-7)) == "<0.001 %"
    assert units.interval((1e-9, 0.02)) == "<0.001 to 2 %"


GAP = 1.0
SEED_NOISE = 0.02  # What its episodes add to a seed's gap, as a standard deviation
EPISODES = 25


def synthetic(rng, seeds, training, episodes=EPISODES, seen=True):
    """`training` is a multiple of SEED_NOISE, and shows on the common start if `seen`. The agent
    `twin` shares `agent`'s episode noise, and adds 0.1 and a little training noise of its own."""
    env = EnvResults("e", {}, agents={"agent": {}, "twin": {}})
    for seed in range(seeds):
        best = rng.uniform(1, 2, episodes)
        noise = 1.5 * SEED_NOISE * np.sqrt(episodes) * rng.standard_normal(episodes)
        luck = training * SEED_NOISE * rng.standard_normal()
        costs = best * (1 + GAP + luck) + noise
        extra = 0.1 + SEED_NOISE / 10 * rng.standard_normal()
        env.optimum[seed] = {"costs": best}
        env.agents["agent"][seed] = {"costs": costs, "common_start_cost": 1 + luck * seen}
        env.agents["twin"][seed] = {"costs": costs + extra * best, "common_start_cost": extra}
    return scores.score_agents(env, int(rng.integers(1000)))


def coverage(intervals, truth):
    return np.mean([low < truth < high for low, high in intervals])


@pytest.mark.slow
@pytest.mark.parametrize(("seeds", "episodes"), [(1, EPISODES), (3, EPISODES), (12, 2)])
def test_with_no_training_noise_intervals_have_the_true_width(seeds, episodes):
    rng = np.random.default_rng(0)
    drawn = [synthetic(rng, seeds, 0, episodes)["agent"] for _ in range(150)]
    true_width = 2 * 1.96 * SEED_NOISE / np.sqrt(seeds)
    assert np.ptp([s.interval for s in drawn], axis=1).mean() == pytest.approx(true_width, rel=0.08)
    assert 0.89 < coverage([score.interval for score in drawn], GAP) < 0.99
    true_score = np.mean([score.mean_score for score in drawn])
    assert 0.89 < coverage([scores.overall_interval([score]) for score in drawn], true_score) < 0.99


@pytest.mark.slow
@pytest.mark.parametrize(("seeds", "seen"), [(3, True), (8, True), (8, False)])
def test_with_training_noise_intervals_cover_the_truth(seeds, seen):
    rng = np.random.default_rng(0)
    boards = [synthetic(rng, seeds, 5, episodes=8, seen=seen) for _ in range(200)]
    drawn = [board["agent"] for board in boards]
    assert 0.89 < coverage([score.interval for score in drawn], GAP) < 0.99
    true_score = np.mean([score.mean_score for score in drawn])
    assert 0.89 < coverage([scores.overall_interval([score]) for score in drawn], true_score) < 0.99
    four_environments = [rng.choice(drawn, 4, replace=False) for _ in range(100)]
    assert 0.85 < coverage(map(scores.overall_interval, four_environments), true_score) < 1
    paired = [scores.difference_interval(board["agent"], board["twin"]) for board in boards]
    assert 0.89 < coverage(paired, 0.1) < 0.99
    assert np.ptp(paired, axis=1).mean() < SEED_NOISE


@pytest.mark.slow
@pytest.mark.parametrize(("seeds", "spread"), [(3, 0.5), (5, 1.0), (10, 1.0)])
def test_intervals_of_skewed_gaps_cover_the_truth_and_stay_above_zero(seeds, spread):
    rng = np.random.default_rng(0)
    studies = (environment("A", agent=rng.lognormal(-3, spread, seeds)) for _ in range(1000))
    intervals = np.array([scores.score_agents(env, 0)["agent"].interval for env in studies])
    assert 0.91 < coverage(intervals, np.exp(-3 + spread**2 / 2)) < 0.99
    assert intervals.min() > 0


@pytest.mark.parametrize(("seeds", "share"), [(2, 0.158), (3, 0.292), (5, 0.478)])
def test_a_failed_seed_does_not_pull_an_interval_down_to_the_optimum(seeds, share):
    env = environment("A", agent=[1e4, *np.linspace(0.4, 0.6, seeds - 1)])
    low, high = scores.score_agents(env, 0)["agent"].interval
    assert low == pytest.approx(share * 0.4, rel=3e-3) and high > 1e4


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [3, 5])
def test_where_some_seeds_fail_the_lower_end_is_seldom_too_high(seeds):
    rng = np.random.default_rng(0)
    gaps = rng.lognormal(-1, 0.5, (400, seeds)) * rng.choice([1, 100], (400, seeds), p=[0.7, 0.3])
    lows = [scores.score_agents(environment("A", agent=g), 0)["agent"].interval[0] for g in gaps]
    assert np.mean(np.array(lows) > np.exp(-1 + 0.5**2 / 2) * (0.7 + 0.3 * 100)) < 0.025


def test_where_a_seed_beats_the_optimum_the_interval_is_students():
    gaps = [0.02, -0.01, 0.03, 0.025]
    env = environment("A", agent=gaps)
    for seed in range(4):
        for runs in (env.optimum, *env.agents.values()):
            runs[seed]["costs"] = [cost / (seed + 1) for cost in runs[seed]["costs"]]
    high = scipy.stats.ttest_1samp(gaps, 0).confidence_interval().high
    assert scores.score_agents(env, 0)["agent"].interval == pytest.approx((-0.01, high))


def test_one_episode_decides_a_gap_but_not_the_ranking():
    env = environment("A", steady=[1.5], unlucky=[0.1])
    env.agents["unlucky"][0]["costs"][0] = 1e15
    boards = boards_of([env])
    assert list(boards[0]) == ["steady", "unlucky"]
    assert column(tables.overall_table([env], boards), "agent") == ["unlucky", "steady"]


def test_the_tracks_are_ranked_apart():
    envs = [environment(label, given=[0.1], learner=[0.0]) for label in "AB"]
    envs[1].system["vary"] = {}
    for env in envs:
        env.agents["learner"][0]["details"]["samples"] = 10
    tracks = tables.by_track(envs, boards_of(envs))
    ranked = [tables.overall_table(envs, track).rows for track in tracks.values()]
    assert [heading.partition(":")[0] for heading in tracks] == [
        "Known",
        "Hidden",
        *["Learned"] * 2,
    ]
    assert [[row[:2] for row in rows] for rows in ranked] == [
        [[agent, "1 of 1"]] for agent in ("given", "given", "learner", "learner")
    ]


@pytest.mark.slow
def test_scores_and_profiles_are_rliables(monkeypatch):
    # rliable needs an arch that calls this private helper as pandas 2 had it.
    monkeypatch.setattr("pandas.util._decorators.deprecate_kwarg", lambda *_: lambda same: same)
    from rliable import library, metrics

    gaps = np.random.default_rng(0).lognormal(-1, 1, (6, 10))
    envs = [environment(str(index), agent=row) for index, row in enumerate(gaps)]
    ours, runs = [board["agent"] for board in boards_of(envs)], 1 / (1 + gaps.T)
    assert scores.overall_score(ours) == pytest.approx(metrics.aggregate_mean(runs))
    iqm = scores.interquartile_mean(scores.run_scores(ours))
    assert iqm == pytest.approx(metrics.aggregate_iqm(runs))
    thresholds = np.linspace(0, 1, 21)
    profile = library.score_distributions(runs, thresholds)
    assert scores.performance_profile(ours, thresholds) == pytest.approx(profile)
    _, ends = library.get_interval_estimates({"a": runs}, metrics.aggregate_mean, reps=500)
    assert scores.overall_interval(ours) == pytest.approx(ends["a"].ravel(), abs=0.012)


def test_one_episode_has_no_interval():
    score = synthetic(np.random.default_rng(0), 1, 0, episodes=1)["agent"]
    assert units.interval(score.interval) == "n/a"
    assert units.interval(scores.overall_interval([score])) == "n/a"
