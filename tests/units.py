"""The same plant in other units, for tests that units do not matter."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from koopman_gym import System, load_system

PLANTS = Path(__file__).parent / "plants"
NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*")


def plant(name, **settings):
    """A file in `plants/`, or a catalogue system, whose names are capitalised."""
    return load_system(name if name[0].isupper() else PLANTS / f"{name}.toml", **settings)


@dataclass(frozen=True)
class Units:
    """A value in the new units is the old one times its factor."""

    states: np.ndarray
    inputs: np.ndarray
    time: float
    cost: float

    @classmethod
    def random(cls, system, seed):
        """Factors from 1e-9 to 1e9."""
        factors = 10 ** np.random.default_rng(seed).uniform(-9, 9, system.n + system.m + 2)
        factors[: system.n][system.angle] = 1  # Radians
        return cls(factors[: system.n], factors[system.n : -2], *factors[-2:].tolist())

    @property
    def reading(self):
        """The factor of every sensor, unlike any state's."""
        return self.cost**0.5

    def convert(self, system):
        names = system.states + system.inputs
        factors = dict(zip(names, [*self.states.tolist(), *self.inputs.tolist()], strict=True))
        time = 1.0 if system.discrete else self.time

        def in_old_units(match):
            return f"({match[0]}/{factors[match[0]]!r})" if match[0] in factors else match[0]

        equations = {
            name: f"{factors[name] / time!r}*({NAME.sub(in_old_units, text)})"
            for name, text in system.equation_texts.items()
        }
        terms = {
            name: {
                "error": NAME.sub(in_old_units, term.text),
                "weight": term.weight * self.cost / time,
            }
            for name, term in system.terms.items()
        }
        bounds = np.where(system.bounds_stated, system.bounds, [-np.inf, np.inf])
        starts = system.starts
        start = [
            {"mean": mean * unit, "deviation": deviation * unit} if deviation else box * unit
            for box, mean, deviation, unit in zip(
                starts.box, starts.middle, starts.deviation, self.states, strict=True
            )
        ]
        sensors = {
            name: {
                "reads": f"{self.reading!r}*({NAME.sub(in_old_units, sensor['reads'])})",
                "noise": sensor["noise"] * self.reading,
            }
            for name, sensor in system.plain_definition(evaluated=True).get("sensors", {}).items()
        }
        return System(
            equations,
            parameters=dict(system.parameters),
            vary=dict(system.vary),
            sensors=sensors,
            start=start,
            target=system.target * self.states,
            bounds=bounds * self.states[:, None],
            limits=dict(zip(system.inputs, system.limits * self.inputs[:, None], strict=True)),
            time="discrete" if system.discrete else "continuous",
            dt=system.dt * self.time,
            steps=system.steps,
            Q=system.Q / np.outer(self.states, self.states) * self.cost / time,
            R=system.R / np.outer(self.inputs, self.inputs) * self.cost / time,
            Qf=system.Qf / np.outer(self.states, self.states) * self.cost,
            terms=terms,
            definitions={k: NAME.sub(in_old_units, text) for k, text in system.definitions.items()},
            angle=system.angle,
            noise=system.noise * self.states / np.sqrt(time),
            name=system.name,
        )
