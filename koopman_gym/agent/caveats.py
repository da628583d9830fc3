"""What an agent with a simpler model of the task says beside its score."""

from koopman_gym.systems.system import System


def linearised_terms(system: System) -> tuple[str, ...]:
    names = [name for name, term in system.terms.items() if not term.is_linear]
    if not names:
        return ()
    return (
        f"It linearises the cost term {', '.join(names)} at the target. nmpc honours such a term "
        "in full.",
    )


def target_at_rest(system: System) -> tuple[str, ...]:
    if system.rests:
        return ()
    return (
        "It takes the target for a point of rest with no cost, which this one is not: a reference "
        "drifts there, or a term's error is not zero. lqr, kooc and nmpc allow for that.",
    )


def ignored_terminal_cost(system: System, reason: str) -> tuple[str, ...]:
    return (f"It ignores Qf: {reason}.",) if system.Qf.any() else ()
