"""Logs as plants save them, read as one stream of samples.

`formats` opens a file as sheets of text cells. `tables` finds the tables in a sheet and turns each into readings of
tags, with `cells` for what a cell means and `lab` for peaks and injections. `signals` makes samples of the readings
that a config asks for. `recording` sorts those into one stream, `watched` hands them to the daemon, and `describe`
sums a file up by tag.
"""

from softsensor.logs.describe import describe_log
from softsensor.logs.recording import read_logs
from softsensor.logs.tag_summary import TagSummary

__all__ = ["TagSummary", "describe_log", "read_logs"]
