"""A whole fit: from runs and free values to fitted values, their precision, and scores on held-out data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from softsensor.config.load import parse_config
from softsensor.config.schema import Config
from softsensor.engine.compiled import compiled
from softsensor.fitting.coordinates import FreeValue, settings_for
from softsensor.fitting.criterion import Criterion, Method
from softsensor.fitting.held_out import split
from softsensor.fitting.predictions import Predictions, Stretch, predict
from softsensor.fitting.solver import Solution, Solver, Watch
from softsensor.models.unknown_constants import unknown_constants
from softsensor.replay.run import Progress
from softsensor.replay.workers import Workers

_REAL_GAIN = 2.0  # chance often gains less


class Validation(NamedTuple):
    """On held-out data. `better` is by the measure that was fitted."""

    before: Predictions
    after: Predictions
    better: bool


@dataclass(frozen=True)
class Fit:
    method: Method
    solution: Solution
    settings: dict[str, object]  # that give the config these values
    fitted_on: list[Stretch]
    held_out: list[Stretch]
    validation: Validation | None


def fit(
    config: Config,
    stretches: Sequence[Stretch],
    free: Sequence[FreeValue],
    workers: Workers,
    *,
    method: Method | None = None,
    hold_out: float = 0.25,
    progress: Progress = lambda share: None,
    watch: Watch = lambda values: None,
) -> Fit:
    """`progress` follows each batch of replays, and `watch` is told each round's values."""
    # The observer would otherwise estimate them by itself, whatever value a trial gave it.
    exact = {
        f"parameters.{name}.sd": 0
        for name in unknown_constants(config)
        if f"parameters.{name}" in {one.key for one in free}
    }
    config = parse_config(config.document, config.source, exact) if exact else config
    method = choose_method(config, free, method)
    fitted_on, held_out = split(stretches, hold_out)
    solution = Solver(config, method, workers, progress, watch).solve(fitted_on, free)
    settings = settings_for(config, free, [one.value for one in solution.values])
    validation = None
    if held_out:
        before, after = predict(config, [{}, settings], held_out, workers, progress)
        if len(before):
            validation = Validation(before, after, Criterion(config, method, before).gain(after) > _REAL_GAIN)
    return Fit(method, solution, settings, fitted_on, held_out, validation)


def choose_method(config: Config, free: Sequence[FreeValue], wanted: Method | None) -> Method:
    """Only the likelihood can set the width of a band. For the model alone, prediction error is safer, since it
    does not take the config's noise levels on trust."""
    has_covariance = compiled(config).observer.has_covariance
    if wanted == "likelihood" and not has_covariance:
        raise config.error(
            "observer", "this one has no covariance, which the likelihood needs. Use --method prediction-error."
        )
    return wanted or ("likelihood" if has_covariance and any(one.is_tuning for one in free) else "prediction-error")
