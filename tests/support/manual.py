"""Reading the commands of the manual."""

import re
import shlex


def commands_in(text):
    """The arguments of each line that begins with `softsensor`."""
    return [shlex.split(line) for line in re.findall(r"^softsensor (.*)", text, re.MULTILINE)]
