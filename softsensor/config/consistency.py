"""What must hold between the sections of a config."""

from typing import TYPE_CHECKING

from softsensor.config.control import Control
from softsensor.config.learned import Learned
from softsensor.errors import ConfigError, suggest

if TYPE_CHECKING:
    from softsensor.config.schema import Config

_MOST_PERIODS_AHEAD = 100_000


def check_consistency(config: "Config") -> None:
    """Raises ConfigError."""
    if config.grace_time >= config.period:
        raise ConfigError("grace", "must be shorter than the period.")
    if config.window / config.period > 1e7:
        raise ConfigError("window", "holds over ten million periods. Shorten it.")
    for name, signal in config.signals.items():
        if signal.delay > config.window:
            raise ConfigError(f"signals.{name}.delay", "exceeds `window`, so every result is too late. Raise that.")
    _check_kind(config)
    if config.control:
        _check_control(config, config.control)
    _check_forecasts(config)
    published = config.estimate_units
    for name in published:
        key = f"{'forecasts' if name in config.forecasts else 'estimates'}.{name}"
        if name in ("time", "quality", "reasons") or (name[-3:] == "_sd" and name[:-3] in published):
            raise ConfigError(key, "the output already has such a column. Rename it.")
        low, high = config.limits_of(name)
        if low is not None and high is not None and low >= high:
            raise ConfigError(key, f"its low limit, {low:g}, must be below its high limit, {high:g}.")


def _check_kind(config: "Config") -> None:
    if isinstance(config.reactor, Learned):
        config.reactor.check(config)
        return
    for name, signal in config.signals.items():
        if signal.measures is not None and not (signal.scatter or signal.relative_noise or signal.score_only):
            problem = "a measurement needs its standard deviation: set noise or relative_noise."
            raise ConfigError(f"signals.{name}", problem)


def _check_forecasts(config: "Config") -> None:
    taken = {*config.estimates, *([config.control.name] if config.control else [])}
    for name, forecast in config.forecasts.items():
        if forecast.of and forecast.of not in config.estimates:
            hint = suggest(forecast.of, config.estimates)
            raise ConfigError(f"forecasts.{name}.of", f"{forecast.of!r} is not under [estimates]. {hint}")
        if not 1 <= forecast.horizon / config.period <= _MOST_PERIODS_AHEAD:
            raise ConfigError(
                f"forecasts.{name}.{'ahead' if forecast.of else 'within'}",
                f"is {forecast.horizon:g} s. Give from one to {_MOST_PERIODS_AHEAD:,} periods, with a unit, "
                'such as "30 min".',
            )
        if clash := taken.intersection(forecast.names(name)):
            raise ConfigError(f"forecasts.{name}", f"the output already has a column {min(clash)}. Rename one.")
        taken.update(forecast.names(name))


def _check_control(config: "Config", control: Control) -> None:
    inputs = [name for name, signal in config.signals.items() if signal.measures is None]
    if control.input not in inputs:
        raise ConfigError("control.input", f"{control.input!r} is not an input. {suggest(control.input, inputs)}")
    if control.name in config.estimates:
        raise ConfigError("control.name", "an estimate has that name. Choose another.")
