"""The observers by name, and the one that a config asks for.

An observer is the module of its name in one of the families' folders, and offers `build(model, config)`. It is
imported when it is chosen, since most bring parts of scipy that cost the daemon memory.
"""

from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Literal, get_args

from softsensor.config.instruments import Offset
from softsensor.config.learned import Learned
from softsensor.config.observers import ObserverName
from softsensor.config.schema import Config
from softsensor.models.build import build_model
from softsensor.models.lags import without_lags
from softsensor.models.model import Model
from softsensor.models.rates import without_rate_laws
from softsensor.observers.base import Observer, Unsuitable
from softsensor.observers.kalman.filter import KalmanFilter

OBSERVERS: tuple[ObserverName, ...] = get_args(ObserverName)


def bare_observer(name: ObserverName, config: Config, model: Model) -> Observer:
    """Raises Unsuitable."""
    module = import_module(_module(name))
    build = module.build
    # The other families would have to differentiate a reading once more, which costs more in noise than the lag does.
    if model.lagging and ".kalman." not in module.__name__:
        model = build_model(config := without_lags(config))
    try:
        observer: Observer = build(model, config)
    except Unsuitable:
        if not any(field.role == "offset" for field in model.fields):
            raise
        observer = build(model := build_model(config := _with_offsets_known(config)), config)
    if model.rates_shown and not observer.uses_kinetics and not model.unknown_reactions:
        # What it shows must be the rates that it finds, and not the laws that it leaves out.
        return build(build_model(config := without_rate_laws(config)), config)
    return observer


def _with_offsets_known(config: Config) -> Config:
    signals = {
        n: one.model_copy(update={"offset": Offset(value=one.offset.value)}) for n, one in config.signals.items()
    }
    return config.model_copy(update={"signals": signals})


@cache
def _module(name: ObserverName) -> str:
    [path] = Path(__file__).parent.glob(f"*/{name.replace('-', '_')}.py")
    return f"{__package__}.{path.parent.name}.{path.stem}"


def observer_name(config: Config, model: Model) -> ObserverName | Literal["learned"]:
    return "learned" if isinstance(config.reactor, Learned) else physical_name(config, model)


def physical_name(config: Config, model: Model) -> ObserverName:
    return config.observer or ("asymptotic" if model.unknown_reactions else "ekf")


def build_observer(config: Config, model: Model) -> Observer:
    """Raises ConfigError, with the reason, if the chosen observer cannot work on this model."""
    name = observer_name(config, model)
    if name == "learned":
        from softsensor.observers.learned.observer import Regression

        return Regression(model, config)
    try:
        observer = bare_observer(name, config, model)
    except Unsuitable as reason:
        raise config.error("observer", f"{name} cannot work here: {reason}") from None
    if not observer.uses_lab and model.lab:
        from softsensor.observers.kalman.lab_corrected import LabCorrected

        return LabCorrected(observer)
    return observer


def require_a_filter(config: Config, observer: Observer, purpose: str) -> None:
    """Raises ConfigError unless it keeps a covariance of the model's states, which looking back or ahead takes."""
    if isinstance(config.reactor, Learned):
        problem = f"a learned unit cannot give {purpose}, since it has no equations to run through time."
        raise config.error("reactor.kind", f"{problem} Describe the reactor, and use ekf or rate-filter.")
    if not isinstance(observer, KalmanFilter):
        able = "rate-filter" if observer.model.unknown_reactions else "ekf"
        raise config.error(
            "observer",
            f"{observer_name(config, observer.model)} cannot give {purpose}, since it does not follow how its errors "
            f'spread through time. {able} can: set observer = "{able}".',
        )
