"""Makes a new edition of a noisy catalogue id's frozen reference, from today's best agent.

    python runs/freeze.py DoubleWell

Every score on that id then changes, so refresh the published ones with runs/publish.py.
"""

import argparse
import sys

from koopman_gym import load_system, make_agent
from koopman_gym.reference.choice import AGENTS, best_in_simulation
from koopman_gym.reference.frozen import freeze
from koopman_gym.systems.catalogue import CATALOGUE


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("id", choices=CATALOGUE, metavar="ID")
    system = load_system(parser.parse_args(arguments).id)
    if not system.is_noisy:
        sys.exit(
            f"{system.name} has no noise, so its optimum is solved for and needs no reference."
        )
    winner = best_in_simulation(system).name
    if winner not in AGENTS:
        sys.exit(f"The best controller for {system.name} is {winner}, and not an agent's law.")
    frozen = freeze(make_agent(winner, system), winner)
    print(f"Wrote {frozen.name} to {frozen.folder}.")
    print(f"Now run: python runs/publish.py --envs {system.name}")


if __name__ == "__main__":
    main()
