"""Turns a track into the estimate that is published: values, bands, and the last word on quality."""

import math
from collections.abc import Iterator

import numpy as np

from softsensor.config.schema import Config
from softsensor.config.units import parse_unit
from softsensor.engine.compiled import Compiled
from softsensor.engine.diagnosis.wording import Diagnosis
from softsensor.engine.evidence import SUSPECT, WORTH_A_LOOK, Residuals, lab_evidence, widening
from softsensor.engine.forecasts.forecaster import Forecaster
from softsensor.engine.rivals import Rivals
from softsensor.engine.supervisor import Situation
from softsensor.engine.tracker import Track, Tracker
from softsensor.errors import joined
from softsensor.models.model import Model
from softsensor.observers.base import MISFIT, Frame, Readout
from softsensor.samples import Estimate, LabCheck, Quality

_BEYOND_THE_WHOLE = 0.02


def estimates_with_sd(parts: Compiled) -> list[str]:
    if not parts.observer.has_covariance:
        return [*_lab_twins(parts.model)]
    return [*(one.name for one in parts.model.estimates), *parts.looking_ahead]


def _lab_twins(model: Model) -> dict[str, tuple[int, float]]:
    """Without a covariance, an estimate takes its sd from the lab signal that measures the same thing."""
    labs = [(i, model.measurements[i]) for i in model.lab]
    return {
        estimate.name: (i, abs(estimate.factor / lab.factor))
        for estimate in model.estimates
        for i, lab in sorted(labs, key=lambda item: item[1].position == estimate.position)
        if lab.quantity == estimate.quantity
    }


class Publisher:
    def __init__(self, config: Config, parts: Compiled) -> None:
        model = parts.model
        self.strain = self.suspicion = 0.0
        """On the last tick: the largest strain, and the largest as a multiple of what calls for a diagnosis."""
        self.misfits = False
        """Whether the filter's own online readings alarmed it on the last tick, with no diagnosis in force."""
        self.follow(parts.tracker, None)
        self._advisor = parts.advisor if config.control and config.control.publish else None
        self.names = list(config.estimate_units)
        self.forecaster = Forecaster(config, model) if config.forecasts else None
        self._max_sd = {name: spec.max_sd for name, spec in config.estimates.items() if spec.max_sd}
        units = enumerate(parse_unit(one.unit) for one in model.estimates)
        self._fractions = [(i, model.estimates[i].name, 1 / unit.scale) for i, unit in units if unit.basis]
        self._has_labs = bool(model.lab)
        self._residuals: tuple[Residuals, ...] = ()
        self._lab = lab_evidence((), ())
        self._lab_twins = _lab_twins(model)
        self.with_sd = estimates_with_sd(parts)
        """The estimates that can have an sd."""

    def follow(self, tracker: Tracker, diagnosis: Diagnosis | None) -> None:
        """Whose tracks come from now on, and what has been found."""
        self._tracker, self._read, self.diagnosis = tracker, tracker.observer.read, diagnosis

    def __call__(
        self, time: float, track: Track | None, frame: Frame, situation: Situation, lab: tuple[LabCheck, ...]
    ) -> Estimate:
        quality, reasons = situation.quality, situation.reasons
        if track is None:
            return Estimate(time, dict.fromkeys(self.names, math.nan), {}, Quality.BAD, reasons, lab)
        values, sd, concerns, self.strain = own = self._read(track.state, frame)
        self.suspicion, self.misfits = self.strain / WORTH_A_LOOK, self.strain > 1 and not self.diagnosis
        if self.strain > SUSPECT or self._has_labs or track.watched is not None or track.rivals:
            sd, concerns = self._weighed(own, track, frame)
        spread = self._sd_from_lab(track) if sd is None else dict(zip(self.names, sd))  # noqa: B905
        if diagnosis := self.diagnosis:
            spread = {name: math.hypot(spread[name], diagnosis.doubt[name]) for name in self.with_sd if name in spread}
            concerns += (diagnosis.reason,)
            quality = Quality.BAD if diagnosis.blind else quality
        if self._max_sd or self._fractions:
            concerns += tuple(self._beyond_limits(values, spread))
        if concerns:
            quality, reasons = max(quality, Quality.UNCERTAIN), reasons + concerns
        published = dict(zip(self.names, values))  # noqa: B905
        if not math.isfinite(sum(values) + sum(spread.values())):
            published = {name: value if math.isfinite(value) else math.nan for name, value in published.items()}
            spread = {name: value for name, value in spread.items() if math.isfinite(value + published[name])}
            undefined = [f"{name} cannot be computed here" for name in published if math.isnan(published[name])]
            if undefined and quality != Quality.BAD:  # or the cause has been given already
                quality, reasons = Quality.BAD, (*reasons, *undefined)
        if forecaster := self.forecaster:
            published |= forecaster.none
            if quality != Quality.BAD and own.sd:
                forecaster.add(self._tracker.observer, track, frame, own.sd, published, spread)
        if self._advisor:
            advice = (
                self._advisor(self._tracker.observer.mean(track.state), frame) if quality == Quality.GOOD else math.nan
            )
            published[self.names[-1]] = advice
        return tuple.__new__(Estimate, (time, published, spread, quality, reasons, lab))  # twice as fast as a call

    def _weighed(self, readout: Readout, track: Track, frame: Frame) -> tuple[list[float] | None, tuple[str, ...]]:
        """The sd and the concerns once the instruments and the rivals have had their say."""
        values, sd, concerns, online = readout
        if track.residuals is not self._residuals:
            self._residuals, self._lab = track.residuals, lab_evidence(track.residuals, self._tracker.model.sensors)
        lab, lab_suspicion, disagreements = self._lab
        if online > SUSPECT or track.watched is not None:
            online, misfit = self._online_evidence(track)
            if misfit:
                concerns, disagreements = tuple(one for one in concerns if one != MISFIT), (misfit, *disagreements)
        self.strain, self.suspicion = max(online, lab), max(online / WORTH_A_LOOK, lab_suspicion)
        if sd and self.strain > SUSPECT:
            sd = [one * widening(self.strain) for one in sd]
        if sd and (rivals := track.rivals) and rivals.split_in:
            sd = self._covering(rivals, values, sd, frame)
            concerns += (f"two different values of {rivals.split_in} both fit the readings so far",)
        explained = self.diagnosis and self.diagnosis.suspects
        return sd, concerns if explained else concerns + disagreements

    def _online_evidence(self, track: Track) -> tuple[float, str]:
        """The largest strain of the online sensors, and the reason that names them if it is above 1."""
        strains, sensors = self._tracker.strains(track), self._tracker.model.sensors
        if (strain := float(strains.max())) <= 1:
            return strain, ""
        names = joined(sensors[i].name for i in np.flatnonzero(strains > strain / 2))
        against = [sensors[i].name for i in self._tracker.observer.meets]
        return strain, f"{MISFIT}, above all {names}" + (f" against {joined(against)}" if against else "")

    def _covering(self, rivals: Rivals, values: list[float], sd: list[float], frame: Frame) -> list[float]:
        """The sd of a band that reaches every branch."""
        apart = np.nan_to_num(np.array([self._read(state, frame).values for state in rivals.states]) - values)
        return np.sqrt(np.square(sd) + np.exp(rivals.weights) @ apart**2).tolist()

    def _beyond_limits(self, values: list[float], spread: dict[str, float]) -> Iterator[str]:
        for name, most in self._max_sd.items():
            if spread.get(name, 0) > most:
                yield f"{name} is known less well than its max_sd"
        for i, name, whole in self._fractions:
            if abs(values[i] / whole - 0.5) > 0.5 + _BEYOND_THE_WHOLE:
                yield f"{name} lies outside 0 to 100 %"

    def _sd_from_lab(self, track: Track) -> dict[str, float]:
        spread = {name: track.residuals[i].sd * factor for name, (i, factor) in self._lab_twins.items()}
        return {name: sd for name, sd in spread.items() if not math.isnan(sd)}
