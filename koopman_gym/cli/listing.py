"""`koopman-gym list`."""

from koopman_gym.cli import arguments
from koopman_gym.cli.output import print_json, print_table


def list_command(as_json: arguments.Json = False) -> None:
    """List the environments and the agents."""
    from koopman_gym.agent.registry import registered_agents
    from koopman_gym.optimum.exact.riccati import has_exact_optimum
    from koopman_gym.reference.hidden import why_informed
    from koopman_gym.systems.catalogue import CATALOGUE
    from koopman_gym.systems.lookup import load_system

    environments = []
    for name, entry in CATALOGUE.items():
        system = load_system(name)
        kind = "exact" if has_exact_optimum(system) else "numerical"
        environments.append(
            {
                "id": f"KoopmanGym/{name}-v0",
                "states": system.n,
                "dt": "map" if system.discrete else system.dt,
                "steps": system.steps,
                "optimum": "informed" if why_informed(system) else kind,
                "about": entry.summary,
            }
        )
    agents = sorted(registered_agents())
    if as_json:
        print_json({"version": 1, "environments": environments, "agents": agents})
        return
    rows = ([str(value) for value in row.values()] for row in environments)
    print_table(list(environments[0]), rows, left=(0, 4, 5))
    print("\nYour own: KoopmanGym/Custom-v0, or a system file wherever a command takes an id.")
    print(f"Agents: {', '.join(agents)}")
