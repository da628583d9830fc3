"""The agent that a saved folder gives."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from koopman_gym.agent.folder import LAW_VERSION, damage_reported, read_folder
from koopman_gym.agent.interface import Agent, FeedbackAgent
from koopman_gym.agent.trained import load_trained
from koopman_gym.compiler import stored
from koopman_gym.errors import DesignError
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.systems.informed import informed_system
from koopman_gym.systems.lookup import system_from
from koopman_gym.systems.system import System
from koopman_gym.values import finite_array

_OF_ITS_PLANT = ("estimated_gap", "worst_gap", "trial_episodes", "diverged_trials")


class SavedLaw(FeedbackAgent):
    def __init__(
        self,
        env: object,
        law: FeedbackLaw,
        details: dict[str, Any],
        caveats: tuple[str, ...],
        needs_no_observer: bool = False,
    ) -> None:
        super().__init__(env)
        self.law, self._details, self.caveats = law, details, caveats
        self._needs_no_observer = needs_no_observer
        law.step(law.first_memory(), [0.0] * len(self.system.readings))  # A long law compiles now.

    def details(self) -> dict[str, Any]:
        return dict(self._details)

    def __str__(self) -> str:
        return str(self._details.get("law", "a saved law"))


def load_folder(folder: Path) -> Callable[[System], Agent]:
    """Reads any version now, and gives a function that sets the agent to a System."""
    record, arrays = read_folder(folder)
    if record["version"] < LAW_VERSION or "frames" in record:
        return load_trained(folder, record, arrays)
    with damage_reported(folder):
        states, inputs = tuple(record["states"]), tuple(record["inputs"])
        table = finite_array(arrays["table"], "The law's table").ravel()
        memory = tuple(finite_array(record.get("memory", ()), "The law's memory").ravel().tolist())
        arguments = {"x": len(states), "step": 1, "table": len(table)}
        results = {"action": len(inputs)}
        if memory:
            arguments["memory"] = results["next_memory"] = len(memory)
        program = stored.from_data(record["program"], arguments, results)
        details, caveats = dict(record["details"]), tuple(map(str, record["caveats"]))
        name, fingerprint = str(record["env"]), record["fingerprint"]
        law, own = FeedbackLaw(program, table, memory), None
        if "estimator" in record:
            own, adapt = system_from(record["estimator"]["system"]), record["estimator"]["adapt"]
            inner = own.nominal if states == own.states else informed_system(own)
            law.check_fits(inner)
            states, fingerprint = own.readings, own.fingerprint

    def attach(system: System) -> Agent:
        if (system.readings, system.inputs) != (states, inputs):
            shown = "readings" if system.sensors.declared else "states"
            raise DesignError(
                f"{folder} was designed for {name}, whose {shown} or inputs are not those of "
                f"{system.name}. Design an agent for {system.name}."
            )
        facts = details
        if system.fingerprint != fingerprint:
            facts = {key: value for key, value in details.items() if key not in _OF_ITS_PLANT}
            facts["note"] = f"Designed for {name}, with other equations or settings."
        if own is None:
            return SavedLaw(system, law, facts, caveats, "needs_no_observer" in record)
        from koopman_gym.agent.estimating import EstimatingAgent  # CasADi is slow to import.

        return EstimatingAgent(own, SavedLaw(inner, law, facts, caveats), bool(adapt))

    return attach
