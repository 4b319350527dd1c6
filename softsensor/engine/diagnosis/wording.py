"""A finding as an engineer would say it."""

from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from softsensor.config.schema import Config
from softsensor.config.units import difference_unit, split_quantity
from softsensor.engine.diagnosis.faults import Explanation, Fault, culprit
from softsensor.engine.diagnosis.finding import Finding, Since
from softsensor.errors import joined
from softsensor.models.model import Model

PREFIX = "diagnosis: "
"""Begins the reason that holds it."""

_FIT = "softsensor fit CONFIG LOG... --free {} --out tuned.toml"
_LACKS = "no single fault explains the readings, so the model lacks something"
_MEND_THE_MODEL = (
    "Look for a reaction, a stream or a loss of heat that the config leaves out, or for two faults at once. If the "
    "plant is merely less steady than the config says, fit the drifts: " + _FIT.format("KEY.drift")
)
_ON_THE_SAME_DAY = 12 * 3600  # s


class Suspect(NamedTuple):
    name: str  # one or two signals, or a key of the config
    kind: str
    mend: str  # what to do about it


class Diagnosis(NamedTuple):
    text: str
    suspects: tuple[Suspect, ...]  # the likeliest first; none if the model lacks something
    allowed_for: bool
    doubt: dict[str, float]  # by estimate, to be added to its sd
    options: tuple[str, ...] = ()  # what `text` joins if it names several causes, each suspect's first
    blind: bool = False  # whether every online measurement is stuck, so that the estimate only coasts

    @property
    def names(self) -> set[str]:
        return {suspect.name for suspect in self.suspects}

    @property
    def mends(self) -> list[str]:
        return [suspect.mend for suspect in self.suspects] or [_MEND_THE_MODEL]

    @property
    def reason(self) -> str:
        return PREFIX + self.text


def diagnosis(finding: Finding, since: dict[str, Since], tick: int, config: Config, model: Model) -> Diagnosis:
    words = _Words(config, model, since, tick)
    options = [words.sentence(faults) for faults in finding.suspects]
    options += ["something else acts in the same way"] * finding.or_alike
    options += ["the plant changed faster than the config allows"] * finding.or_the_plant
    text = options[0] if len(options) == 1 else "either " + ", or ".join(options) if options else _LACKS
    if finding.allowed and not finding.suspects:
        text = f"{words.sentence(finding.allowed)}, and something else does not fit the model either"
    suspects = tuple(
        Suspect(joined(map(_short, culprit(faults))), faults[0].kind, words.mend(faults)) for faults in finding.named
    )
    doubt = dict(zip(config.estimates, finding.doubt, strict=True))
    stuck = {fault.target for fault in finding.allowed if fault.kind == "stuck"}
    blind = bool(model.online) and all(model.sensors[i].name in stuck for i in model.online)
    return Diagnosis(text, suspects, bool(finding.allowed), doubt, tuple(options), blind)


class _Words:
    def __init__(self, config: Config, model: Model, since: dict[str, Since], tick: int) -> None:
        self._config, self._model, self._since, self._tick = config, model, since, tick

    def sentence(self, faults: Explanation) -> str:
        lead, names = faults[0], joined(dict.fromkeys(fault.target for fault in faults))
        has, since = "have" if len(culprit(faults)) > 1 else "has", self._when(faults)
        match lead.kind:
            case "offset" | "drift":
                excess = self._excess(faults)
                now = "now " * (lead.kind == "drift")
                return f"{names} has read {_way(excess)} {since}, {now}by {self._amount(abs(excess), lead.target)}"
            case "gain":
                return f"{names} {has} read {joined(map(_factor, faults))} {since}"
            case "lag":
                return f"{names} {'lag' if len(faults) > 1 else 'lags'} by about {joined(map(self._span, faults))}"
            case "stuck":
                return f"{names} has been stuck {since}"
            case "swap":
                return f"{lead.target} and {lead.other} have been swapped {since}"
            case "clock":
                return (
                    f"the sampling times of {names} are about {self._span(lead)} {'late' if lead.size > 0 else 'early'}"
                )
        name, found, written = _short(lead.target), self._value(lead), self._value(lead._replace(size=0))
        if lead.kind == "creep":
            return f"{name} has crept from {written} {since}, and is now about {found}"
        if since.endswith("earlier"):
            return f"{name} is about {found}, not {written}"
        return f"the model lacks a change {since}, as if {name} went from {written} to {found}"

    def mend(self, faults: Explanation) -> str:
        lead, names = faults[0], joined(culprit(faults))
        match lead.kind:
            case "offset" | "drift":
                return f"Check and recalibrate {names}."
            case "gain":
                return f"Check the calibration of {names}, and its `unit` in the config."
            case "lag" if lead.target not in self._model.inputs:
                signals = self._config.signals
                lags = (
                    f'signals.{one.target}.lag = "{signals[one.target].lag + one.size * self._config.period:.0f} s"'
                    for one in faults
                )
                return f"Set {joined(lags)}."
            case "lag":
                return f"Check the damping of {names}, and the clock that stamps it."
            case "stuck":
                return f"Check {names} and its transmitter."
            case "swap":
                return f"Check the wiring of {names}, and their tags and columns in the config."
            case "clock":
                return "Check the lab's clock and time zone, and that it gives the time of sampling, not of analysis."
        key = lead.target.removesuffix(".value")
        if lead.kind == "creep":
            return (
                f'If that is in its nature, have it estimated: give {key} an sd and a drift, such as "10 %" and "1 %".'
            )
        return f'Set {key} = "{self._value(lead)}", or fit it: {_FIT.format(_short(lead.target))}'

    def _when(self, faults: Explanation) -> str:
        period, zone = self._config.period, ZoneInfo(self._config.timezone)
        onset, or_earlier = self._since[" ".join(culprit(faults))]
        step = 600 if period >= 10 else 60
        time = datetime.fromtimestamp(round(onset * period / step) * step, zone)
        day = "" if (self._tick - onset) * period < _ON_THE_SAME_DAY else f" on {time:%Y-%m-%d}"
        return f"since {time:%H:%M}{day} or earlier" if or_earlier else f"since about {time:%H:%M}{day}"

    def _excess(self, faults: Explanation) -> float:
        return sum(fault.size * fault.excess(0.0, self._tick) for fault in faults)

    def _amount(self, size: float, signal: str) -> str:
        one = self._config.signals[signal]
        return f"{_rounded(size)} {difference_unit(one.calibrated_unit if one.measures else one.unit)}".rstrip()

    def _span(self, fault: Fault) -> str:
        seconds = abs(fault.size) * self._config.period
        return f"{seconds / 60:.0f} min" if seconds >= 120 else f"{_rounded(seconds)} s"

    def _value(self, fault: Fault) -> str:
        value = self._model.values[self._model.constants.index(fault.target)] + self._excess((fault,))
        return f"{_rounded(value, 3)} {_unit_at(self._config, fault.target)}".rstrip()


def _unit_at(config: Config, key: str) -> str:
    node: object = config
    for part in key.split("."):
        node = (
            node[int(part)]
            if isinstance(node, tuple)
            else node[part]
            if isinstance(node, dict)
            else getattr(node, part)
        )
    return (split_quantity(node) or (0, ""))[1] if isinstance(node, str) else "s"


def _short(key: str) -> str:
    return key.removesuffix(".value").removeprefix("parameters.") if key.startswith("parameters.") else key


def _way(excess: float) -> str:
    return "high" if excess > 0 else "low"


def _factor(fault: Fault) -> str:
    factor = 1 / (1 - fault.size)
    return (
        f"{_rounded(abs(factor - 1) * 100)} % {_way(factor - 1)}"
        if 0.5 < factor < 1.5
        else f"{_rounded(factor)} times the true value"
    )


def _rounded(value: float, digits: int = 2) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"
