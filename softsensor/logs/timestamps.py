"""Times as polars holds and writes them."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

ISO_8601 = "%Y-%m-%dT%H:%M:%S%.fZ"


def as_datetimes(seconds: NDArray[np.float64], zone: str | None = "UTC") -> pl.Series:
    """From seconds since 1970, to the microsecond."""
    return pl.Series(np.rint(seconds * 1e6).astype(np.int64)).cast(pl.Datetime("us", zone))
