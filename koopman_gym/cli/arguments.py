"""Arguments that several commands take."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from koopman_gym.errors import InputError, brief

if TYPE_CHECKING:
    from koopman_gym.systems.system import System

Env = Annotated[
    str,
    typer.Argument(metavar="ENV", help="An id, a short name, a system or model file."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A parameter or setting: dt=0.01, Q=1,10."),
]
AGENTS = "Names, saved agents' folders or module:attribute, with commas."
Agents = Annotated[str, typer.Option(help=AGENTS)]
Seed = Annotated[int, typer.Option(help="Seeds every random choice.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON alone on standard output.")]


def chosen_system(env: str, settings: list[str] | None, steps: int | None = None) -> "System":
    from koopman_gym.systems.lookup import load_system

    keywords = key_values(settings, "--set")
    if env.lower().endswith(".json"):
        from koopman_gym.identification.model_file import load_model

        system: System = load_model(env).to_system(keywords.pop("name", Path(env).stem), **keywords)
    else:
        system = load_system(env, **keywords)
    return system if steps is None else system.with_steps(steps)


def key_values(entries: list[str] | None, flag: str) -> dict[str, Any]:
    pairs = {}
    for entry in entries or ():
        key, equals, text = entry.partition("=")
        if not equals:
            raise InputError(f"{flag} takes KEY=VALUE, such as dt=0.01; got {brief(entry)}.")
        pairs[key.strip()] = value_of(text)
    return pairs


def value_of(text: str) -> Any:
    """A number, JSON, or numbers between commas; otherwise the text itself."""
    if text.strip().lower() in ("true", "false"):
        return text.strip().lower() == "true"
    for read in (int, float, json.loads, _numbers):
        try:
            return read(text)
        except (ValueError, RecursionError):
            continue
    return text


def names(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.strip("[]() ").split(",")]
