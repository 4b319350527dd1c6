"""Following the commands of the manual."""

import re
import shlex

from typer.testing import CliRunner

from softsensor.cli.app import app


def commands_in(text):
    """The arguments of each line that begins with `softsensor`."""
    return [shlex.split(line) for line in re.findall(r"^softsensor (.*)", text, re.MULTILINE)]


def follow(arguments):
    """What the command prints. It runs in this process, which spares each command its imports and its models."""
    done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout
