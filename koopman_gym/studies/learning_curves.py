"""What a job records of a learner: its steps, and the score of each checkpoint at its count."""

import math
from typing import Any

from koopman_gym.envs.step_count import StepCount
from koopman_gym.evaluation.result import Evaluation

OVERRUN = 1.1  # Of a budget. A learner may finish its last rollout.
MILESTONES = (2000, 10_000, 100_000, 500_000)

Curve = list[dict[str, Any]]  # Of checkpoints, in the order of training


def checkpoint(steps: int | None, score: Evaluation) -> dict[str, Any]:
    gap, mean_score = (None if math.isnan(value) else value for value in (score.gap, score.score))
    return {
        "samples": steps,
        "gap": gap,
        "score": mean_score,
        "diverged": int(score.diverged.sum()),
    }


def curve_of(run: dict[str, Any], gap: float) -> Curve:
    """A job's checkpoints that were counted. The last is its result, whose gap is the report's.

    A folder of version 1 or 2 has them on the validation starts, or has none.
    """
    *earlier, last = run.get("checkpoints") or run.get("curve") or [{}]
    last = last if "checkpoints" in run else {}
    result = last | {"samples": run["details"].get("samples"), "gap": float(gap)}
    return [point for point in (*earlier, result) if point["samples"] is not None]


def reached_by(curve: Curve, steps: int) -> dict[str, Any] | None:
    """The first checkpoint at so many steps or a little over, or else the last before them."""
    for point in curve:
        if steps <= point["samples"] <= OVERRUN * steps:
            return [one for one in curve if one["samples"] == point["samples"]][-1]
    return next((point for point in reversed(curve) if point["samples"] < steps), None)


def steps_taken(count: StepCount, model: object) -> int | None:
    """None if the count must be short: a learner that took no step has learned from others."""
    claimed = getattr(model, "num_timesteps", None)  # stable-baselines3's
    is_short = isinstance(claimed, int) and claimed > count.taken
    return None if count.uncountable or is_short or not count.taken else count.taken


def count_notes(name: str, count: StepCount, steps: int | None) -> list[str]:
    notes = []
    if steps is None:
        notes.append(
            f"{name}'s steps could not be counted. Those of jax_env, of another machine, of a "
            "simulator of its own or of an earlier run go unseen."
        )
    if count.scored:
        notes.append(
            f"{name} also ran {count.scored:,} steps in evaluate or validate, which are not among "
            "its steps."
        )
    return notes
