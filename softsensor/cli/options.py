"""Arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from softsensor.config.schema import Config

ConfigArgument = Annotated[str, typer.Argument(metavar="CONFIG", help="A TOML file, or the name of a bundled example.")]
ObserverOption = Annotated[
    str | None, typer.Option("--observer", metavar="NAME", help="Use this observer instead of the config's.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Replace a value of the config, by dotted key. Repeatable."),
]
RunsOption = Annotated[
    Path | None,
    typer.Option("--runs", metavar="TABLE", help="Each run's own numbers: a row per run, and a column per parameter."),
]
JobsOption = Annotated[int, typer.Option("--jobs", metavar="N", min=1, max=61, help="Work in this many processes.")]
"""Windows allows a pool no more than 61."""
SchedulerOption = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Work on the cluster of this Dask scheduler instead."),
]
SeparateOption = Annotated[
    bool, typer.Option("--separate", help="Take each file as a run of its own, as each folder is.")
]


def open_config(name: str, observer: str | None, assignments: list[str] | None) -> "Config":
    from softsensor.config.load import load_config, parse_settings

    return load_config(name, parse_settings(assignments or []), observer=observer)
