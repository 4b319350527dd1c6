"""The `softsensor` command."""

import atexit
import gc
import io
import os
import pkgutil
import signal
import sys
from importlib import import_module
from typing import Annotated

import typer

from softsensor.cli import commands
from softsensor.errors import InputError
from softsensor.replay.interrupts import exit_on

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

for _module in pkgutil.iter_modules(commands.__path__):
    app.command(_module.name)(import_module(f"{commands.__name__}.{_module.name}").command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"softsensor {version('reactor-softsensor')}")
        raise typer.Exit


@app.callback()
def _softsensor(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Estimate the concentrations in a reactor that nobody can measure online."""


def main() -> None:
    # The matrices are small: BLAS threads would only spin, and fight each other under `--jobs`.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Starting makes half a million objects that last, and walking them again and again would take a fifth of a replay.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a legacy Windows console lacks ° and µ
    exit_on(signal.SIGINT, signal.SIGTERM)
    try:
        app(prog_name="softsensor")
    except InputError as error:
        typer.echo(f"error: {error}", err=True)
        sys.exit(2)
    except OSError as error:  # such as standard output on a full disk
        typer.echo(f"error: {error}", err=True)
        sys.exit(1)
