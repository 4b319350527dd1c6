"""Keeps some data from the fit, and scores the values before and after on it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from softsensor.fitting.predictions import READING, Predictions, Stretch
from softsensor.samples import BAND


class Accuracy(NamedTuple):
    rmse: float
    inside: int  # readings within the 95 % band
    banded: int  # readings that had a band

    @property
    def coverage(self) -> float:
        return self.inside / self.banded if self.banded else math.nan


class Comparison(NamedTuple):
    signal: str
    readings: int
    before: Accuracy
    after: Accuracy


def split(stretches: Sequence[Stretch], share: float) -> tuple[list[Stretch], list[Stretch]]:
    """What is fitted and what is held out: the last runs, or the end of a single one."""
    if not share:
        return list(stretches), []
    if len(stretches) > 1:
        held = min(max(round(share * len(stretches)), 1), len(stretches) - 1)
        return list(stretches[:-held]), list(stretches[-held:])
    [whole] = stretches
    arrivals = whole.samples["received"]
    cut = arrivals[int((1 - share) * (len(arrivals) - 1))]
    return [whole.until(cut)], [replace(whole, since=cut)]


def compare(before: Predictions, after: Predictions) -> list[Comparison]:
    """On the readings that both have. A lab result is left out only if both set it aside as an outlier."""
    both = before.join(after, READING, suffix="_after", maintain_order="left")
    both = both.filter(~(pl.col("outlier") & pl.col("outlier_after")))
    return [
        Comparison(signal, len(rows), _accuracy(rows, ""), _accuracy(rows, "_after"))
        for (signal,), rows in sorted(both.partition_by("signal", as_dict=True).items())
    ]


def _accuracy(rows: pl.DataFrame, suffix: str) -> Accuracy:
    error, sd = rows[f"error{suffix}"].to_numpy(), rows[f"sd{suffix}"].to_numpy()
    inside = np.abs(error) <= BAND * sd
    return Accuracy(math.sqrt(np.mean(error**2)), int(inside.sum()), int(np.isfinite(sd).sum()))
