"""How often the numerical optimum is too high with no note, beside a brute force.

    python runs/benchmarks/optimum_misses.py [FIRST_SEED [PLANTS]]

The brute force takes about 5 s a plant. Its costs are kept in runs/output/, so a run can resume.
"""

import hashlib
import json
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from brute_force import brute_force
from random_plants import random_plant

HERE = Path(__file__).resolve().parent
FIRST_SEED, PLANTS = 20_000, 200  # No tuning saw these.
MISS = 1.01


def brute_force_costs(seed):
    code = b"".join((HERE / name).read_bytes() for name in ("brute_force.py", "random_plants.py"))
    folder = HERE.parent / "output" / f"brute-force-{hashlib.sha256(code).hexdigest()[:12]}"
    folder.mkdir(parents=True, exist_ok=True)
    kept = folder / f"{seed}.json"
    if not kept.exists():
        kept.write_text(json.dumps(brute_force(random_plant(seed))))
    return json.loads(kept.read_text())


def rows(seed):
    """For each start: the plant's states, our optimum over the brute force's, and any doubt."""
    import koopman_gym

    plant, found = random_plant(seed), []
    system = plant.system()
    for index, brute in enumerate(brute_force_costs(seed)):
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            ratio = koopman_gym.optimal_cost(system, plant.starts[index]) / brute
        noted = any(str(note.message).startswith("The optimum") for note in notes)
        if ratio > MISS:
            print(f"seed {seed}, start {index}: {ratio - 1:.1%} high, noted: {noted}", flush=True)
        found.append((system.n, ratio, noted))
    return found


def main(first=FIRST_SEED, count=PLANTS):
    with ProcessPoolExecutor() as pool:
        found = [row for plant in pool.map(rows, range(first, first + count)) for row in plant]
    sizes, ratios, noted = map(np.array, zip(*found, strict=True))
    high, low = ratios > MISS, ratios < 1 / MISS
    print("| states | starts | high, no note | high, noted | noted in all | brute force is high |")
    print("| --- " + "| ---: " * 5 + "|")
    for label, chosen in (*((n, sizes == n) for n in np.unique(sizes)), ("all", sizes > 0)):
        counts = (chosen, high & ~noted, high & noted, noted, low)
        print("|", label, "|", " | ".join(str((one & chosen).sum()) for one in counts), "|")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
