"""The faults that a config allows, and how likely each is beforehand."""

import math
from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from softsensor.engine.diagnosis.faults import FOREVER, Explanation, Fault, Kind, columns_of, is_temperature
from softsensor.engine.diagnosis.trial import Bench, jump_entries
from softsensor.models.model import Model
from softsensor.numerics.kernel import Array

YOUNGEST = 8
"""Ticks that a fault must have lasted."""
_ONSET_RATIO = 1.5
_UNKNOWN_TIME = 2.5  # ln of the number of onsets or ends that can be told apart
_RARER: dict[Kind, float] = {
    "swap": 3.0,
    "clock": 3.0,
    "stuck": 2.0,
    "lag": 1.0,
    "value": 0.5,
    "creep": 0.5,
    "ramp": 1.5,
}
_LAB_ALL_ALONG = 2.5  # a lab is checked against standards, and a model is not
_UNNAMED = 1.0  # a number that has no name of its own
_TEMPERATURE_GAIN = 3.0  # thermometers are off by degrees far more often than by a share
_HOURS_TO_DRIFT, _RAMP_TICKS = 8, 30
_LONGEST_LAG = 40  # ticks
_ABOVE_NOISE = 5.0  # sd
_STILL = 20  # readings


class Family(NamedTuple):
    """One kind of fault of one thing."""

    kind: Kind
    target: str
    other: str = ""

    def at(self, onset: int, until: int = FOREVER, size: float = 0.0) -> Fault:
        return Fault(self.kind, self.target, onset, until, size, self.other)


def family_of(fault: Fault) -> Family:
    return Family(fault.kind, fault.target, fault.other)


class Suspects:
    def __init__(self, bench: Bench) -> None:
        config, model = bench.config, bench.model
        self._config, self._bench = config, bench
        columns = columns_of(model)
        used = [*(model.inputs[i] for i in model.needed_inputs), *(sensor.name for sensor in model.sensors)]
        self.read = {name: one for name in used if np.isfinite(one := bench.frames[:, columns[name]]).any()}
        """The signals that have readings."""
        self.labs = [name for name in self.read if config.signals[name].lab]
        online = (config.signals[name] for name in self.read)
        self.thermowells = [
            name
            for name, one in zip(self.read, online, strict=True)
            if one.measures and not one.lab and is_temperature(one.unit)
        ]
        self.typical = dict(self._families(model))
        """For each family that can be ranked by its signature, the size that such a fault usually has."""

    def onsets(self, family: Family, notable: Iterable[int]) -> list[int]:
        """The record's start, times that thin out with age, the `notable` ones, and where the signal itself leapt."""
        first, end = self._bench.first, self._bench.first + len(self._bench.frames)
        if family.kind == "lag":
            return [first]
        ages = YOUNGEST * _ONSET_RATIO ** np.arange(math.log((end - first) / YOUNGEST) / math.log(_ONSET_RATIO) - 0.5)
        onsets = {*notable, *(() if family.kind == "swap" else (end - np.round(ages).astype(int)).tolist())}
        if (values := self.read.get(family.target)) is not None:
            at = first + np.flatnonzero(np.isfinite(values))
            if family.target in self.labs:  # it begins with one result, and has others to show it
                onsets = {int(at[at >= onset][0]) for onset in onsets if (at >= onset).sum() >= 2}
                onsets.update(at[1:-1][-8:].tolist())
                onsets.discard(at[0])
            else:
                onsets.update(self.leaps(family.target))
        times = [first, *sorted(onset for onset in onsets if first < onset <= end - YOUNGEST)]
        return [one for one in times if family.kind != "gain" or self._stands_out(family.target, one)]

    def _stands_out(self, name: str, since: int) -> bool:
        """Whether it has read more than noise. A gain on noise alone would seem to explain that away."""
        signal, values = self._config.signals[name], np.abs(self.read[name][since - self._bench.first :])
        return bool(signal.calibration or (values > _ABOVE_NOISE * signal.scatter).any())

    def leaps(self, signal: str) -> list[int]:
        """The ticks of a signal's most sudden steps."""
        at = np.flatnonzero(np.isfinite(values := self.read[signal]))
        steps = np.abs(np.diff(values[at]))
        around = np.pad(steps, 1)
        return (self._bench.first + at[1:][np.argsort(around[:-2] + around[2:] - steps, kind="stable")[:2]]).tolist()

    def stuck(self) -> Iterator[Fault]:
        """The online signals that have not moved lately, from when they last did."""
        for name, values in self.read.items():
            signal, at = self._config.signals[name], np.flatnonzero(np.isfinite(values))
            level = float(values[at[-1]])
            still = at[1 + np.flatnonzero(values[at] != level).max(initial=-1) :]
            # A set point stands still by nature, and a closed valve at zero.
            jitters = (
                signal.noise or signal.relative_noise or len(set(values[at])) > max(len(at) - len(still), _STILL) / 2
            )
            if not signal.lab and len(still) >= _STILL and jitters and (level or signal.measures):
                onset = self._bench.first + (int(still[0]) if len(still) < len(at) else 0)
                yield Fault("stuck", name, onset, size=self._spread(name), level=level)

    def moves_again(self, stuck: Fault) -> int | None:
        """The first tick on which a stuck signal read anything else."""
        moved = self._bench.first + np.flatnonzero(np.abs(self.read.get(stuck.target, np.zeros(0)) - stuck.level) > 0)
        return next((tick for tick in moved.tolist() if tick > stuck.onset), None)

    def improbability(self, faults: Explanation, information: Array) -> float:
        """−ln of its prior. `information` is each size's 1/sd² from the data: the finer it must be, the less likely."""
        lead = faults[0]
        # A drift that was always there has an offset beside it. One alone has to begin at a certain time.
        begins = lead.onset > self._bench.first or (lead.kind in ("drift", "creep") and len(faults) == 1)
        cost = _RARER.get(lead.kind, 0.0) + _UNKNOWN_TIME * (begins + (lead.until < FOREVER))
        cost += _UNNAMED * (lead.kind == "value" and not lead.target.startswith("parameters."))
        cost += _TEMPERATURE_GAIN * (lead.kind == "gain" and is_temperature(self._config.signals[lead.target].unit))
        cost += _LAB_ALL_ALONG * (lead.target in self.labs and lead.onset == self._bench.first and lead.kind != "clock")
        for fault, known in zip(faults, information.tolist(), strict=False):
            if fault.kind != "swap" and (typical := self.typical.get(family_of(fault))):
                size = math.log(max(1 - fault.size, 1e-9)) if fault.kind == "gain" else fault.size
                # Beyond the typical size, each decade is as likely as the next.
                cost += math.log1p((typical**2 + size**2) * known) / 2 + math.log1p(math.log1p(abs(size) / typical))
        return cost

    def is_possible(self, fault: Fault) -> bool:
        if fault.kind == "value":
            model = self._bench.model
            return 0.1 < 1 + fault.size / model.values[model.constants.index(fault.target)] < 10
        return {"gain": fault.size < 1, "lag": 0.3 < fault.size < _LONGEST_LAG}.get(fault.kind, True)

    def _families(self, model: Model) -> Iterator[tuple[Family, float]]:
        signals, period = self._config.signals, self._config.period
        for name in self.read:
            yield Family("offset", name), self._spread(name)
            yield Family("drift", name), self._spread(name) * period / 3600 / _HOURS_TO_DRIFT
            yield Family("gain", name), 0.02 if is_temperature(signals[name].unit) else 0.15
            if not signals[name].lab:
                yield Family("lag", name), 3.0
        for one, other in combinations(self.read, 2):
            alike = signals[one].unit == signals[other].unit and signals[one].lab == signals[other].lab
            gaps = np.abs(self.read[one] - self.read[other])
            gaps, noise = gaps[np.isfinite(gaps)], signals[one].noise + signals[other].noise
            # Of two that read the same, the smoother would fit better whichever it is.
            if alike and len(gaps) > 0.9 * np.isfinite(self.read[one]).sum() and np.quantile(gaps, 0.9) > 5 * noise:
                yield Family("swap", one, other), 1.0
        for key, value in zip(model.constants, model.values, strict=True):
            if key != "period":
                yield Family("value", key), 0.15 * abs(value)
            if key.startswith("parameters."):
                yield Family("creep", key), 0.15 * abs(value) * period / 3600 / _HOURS_TO_DRIFT
        sd = self._bench.filter.first_sd
        for name, entries in jump_entries(self._bench.filter).items():
            field = model.field(name)
            size = (field.sd or field.drift * 60) if field else sd[entries.start] / 10
            yield Family("jump", name), size
            if field is None:
                yield Family("ramp", name), size / _RAMP_TICKS

    def _spread(self, name: str) -> float:
        """Of the order of what the signal could be off by unnoticed."""
        values, signal = self.read[name], self._config.signals[name]
        level = 0.0 if is_temperature(signal.unit) else float(np.abs(np.nanmedian(values)))
        noise = signal.scatter * (not signal.calibration) + signal.relative_noise * level
        return max(float(np.nanstd(values)) / 2, 0.1 * level, 10 * noise, float(is_temperature(signal.unit))) or 1.0
