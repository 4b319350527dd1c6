"""How well each forecast met what the estimates then showed, beside assuming that nothing changes."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from softsensor.config.forecasts import Forecast
from softsensor.config.schema import Config
from softsensor.config.units import conversion, difference_unit
from softsensor.samples import BAND, Estimate, Quality


class ForecastScore(NamedTuple):
    """Errors are the forecast minus what followed. Numbers without a basis are NaN."""

    name: str
    unit: str
    results: int
    bias: float
    rmse: float
    hold_bias: float
    hold_rmse: float
    coverage: float  # share of what followed that lay within the 95 % band or range


@dataclass
class _Sums:
    results: int = 0
    error: float = 0.0
    squared: float = 0.0
    hold_error: float = 0.0
    hold_squared: float = 0.0
    inside: int = 0

    def add(self, error: float, hold_error: float, inside: bool) -> None:
        self.results += 1
        self.error += error
        self.squared += error * error
        self.hold_error += hold_error
        self.hold_squared += hold_error * hold_error
        self.inside += inside


class _Ahead:
    """Each forecast is set beside the estimate for its time, if that is good."""

    def __init__(self, name: str, forecast: Forecast, config: Config) -> None:
        self.name, self.unit, self.sums = name, difference_unit(config.estimate_units[name]), _Sums()
        self._of, self._due_after = forecast.of or "", forecast.horizon - config.period / 2
        self._waiting = deque[tuple[float, float, float, float]]()  # when due, its value and sd, the estimate then

    def add(self, estimate: Estimate) -> None:
        time, values, sd, quality, *_ = estimate
        now, waiting = values[self._of], self._waiting
        while waiting and waiting[0][0] <= time:
            _, value, spread, held = waiting.popleft()
            if quality == Quality.GOOD:
                self.sums.add(value - now, held - now, abs(value - now) <= BAND * spread)
        if self.name in sd:
            waiting.append((time + self._due_after, values[self.name], sd[self.name], now))

    def cut_off(self) -> None:
        self._waiting.clear()


class _Until:
    """Each time is set beside that until the estimates met the condition. None counts as the horizon, which is thus
    also the answer of "no change". A condition that was neither foreseen nor met is not counted."""

    def __init__(self, name: str, forecast: Forecast, config: Config) -> None:
        self.name, self.unit, self.sums = name, forecast.time_unit, _Sums()
        self._names, self._per_second = forecast.names(name), conversion("s", forecast.time_unit)[0]
        self._horizon, self._period = forecast.horizon * self._per_second, config.period * self._per_second
        self._waiting = deque[tuple[float, float, float, float]]()  # when it was made, and its three times
        self._now = 0.0

    def add(self, estimate: Estimate) -> None:
        values, waiting, (likely, earliest, latest) = estimate.values, self._waiting, self._names
        now = self._now = estimate.time * self._per_second
        met = values[likely] == 0
        while waiting and (met or now - waiting[0][0] >= self._horizon):
            self._score(*waiting.popleft(), met=met)
        if not met:
            waiting.append((now, values[likely], values[earliest], values[latest]))

    def cut_off(self) -> None:
        """What is already overdue counts as if it had come now, or a run that ends too soon would hide it."""
        for waiting in self._waiting:
            if self._now - waiting[0] > waiting[3] + self._period:
                self._score(*waiting, met=True)
        self._waiting.clear()

    def _score(self, made: float, likely: float, earliest: float, latest: float, *, met: bool) -> None:
        if met or not math.isnan(likely):
            taken = min(self._now - made, self._horizon)
            inside = earliest <= taken and not latest < taken - self._period  # it was met at some time in that period
            self.sums.add((self._horizon if math.isnan(likely) else likely) - taken, self._horizon - taken, inside)


class ForecastTally:
    """No forecast is followed through bad quality, across a gap, or into another batch."""

    def __init__(self, config: Config) -> None:
        self.each = [(_Ahead if one.of else _Until)(name, one, config) for name, one in config.forecasts.items()]
        self._longest_step, self._last = 1.5 * config.period, -math.inf
        self._config = self._maker = config
        self._answered = self.each

    def follow(self, maker: Config) -> None:
        """The config that makes the estimates now. An earlier one in a journal may have asked other questions."""
        if maker is not self._maker:
            self._maker, self._answered = maker, []
            for one in self.each:
                if _question(maker, one.name) == _question(self._config, one.name):
                    self._answered.append(one)
                else:
                    one.cut_off()

    def add(self, estimate: Estimate, *, started: bool) -> None:
        if started or estimate.quality == Quality.BAD or not 0 < estimate.time - self._last < self._longest_step:
            self.finish()
        self._last = estimate.time
        if estimate.quality != Quality.BAD:
            for one in self._answered:
                one.add(estimate)

    def finish(self) -> None:
        for one in self.each:
            one.cut_off()


def _question(config: Config, name: str) -> tuple[object, ...] | None:
    one = config.forecasts.get(name)
    return (one.of, one.until, one.horizon) if one else None


def score_forecasts(runs: Sequence[ForecastTally]) -> list[ForecastScore]:
    """Pooled over finished runs."""
    scores = []
    for same in zip(*(run.each for run in runs if run.each), strict=True):
        total = _Sums(*map(sum, zip(*(vars(one.sums).values() for one in same), strict=True)))
        count = total.results or math.nan
        errors = total.error / count, math.sqrt(total.squared / count)
        hold_errors = total.hold_error / count, math.sqrt(total.hold_squared / count)
        scores.append(
            ForecastScore(same[0].name, same[0].unit, total.results, *errors, *hold_errors, total.inside / count)
        )
    return scores
