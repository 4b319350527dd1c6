"""One tick of estimation as a pure function: the observer's step, the lab gate, and settling.

Whether the estimate has settled is measured, not assumed. A twin of the observer starts from a slightly
different guess and runs beside it. Once the two agree, the first guess is forgotten and the twin is dropped.
The twin shows only that an error nearby fades. Whether another branch fits as well is for the rivals to show.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from softsensor.engine.adrift import spread_in_mid_run, widened
from softsensor.engine.balances import possible_range
from softsensor.engine.evidence import GATE, Residuals, Watch, unlikely_beyond
from softsensor.engine.lab import Result
from softsensor.engine.rivals import Contest, Rivals
from softsensor.models.first_guess import FirstGuess
from softsensor.models.model import per_structure
from softsensor.models.structure import Structure
from softsensor.numerics.kernel import Array, Kernel
from softsensor.observers.base import Frame, Observer, State
from softsensor.observers.kalman.filter import KalmanFilter

_NUDGE = 0.02  # of the first sd; small, so that the twin stays on the observer's own branch
_UNBOUNDED = 1e9
_FORGOTTEN_SHARE, _NEGLIGIBLE_SHARE_OF_VALUE, _NEGLIGIBLE_SHARE_OF_SD = 0.02, 0.01, 0.3


class Track(NamedTuple):
    """Everything that one tick hands to the next."""

    state: State
    residuals: tuple[Residuals, ...]  # per measurement
    twin: State | None
    widest_gap: Array  # per estimate, between the twins, scaled to a full first sd
    watched: Array | None = None  # what the Watch keeps, once the estimate has settled
    rivals: Rivals | None = None
    adrift: bool = False  # whether it began in mid-run, and the twin has yet to show that this is forgotten

    @staticmethod
    def load(saved: list[Any]) -> "Track":
        track = Track(*saved)
        residuals = tuple(Residuals(*one) for one in track.residuals)
        return track._replace(residuals=residuals, rivals=track.rivals and Rivals(*track.rivals))


class Judged(NamedTuple):
    result: Result
    predicted: float
    sd: float
    used: bool


class Tracker:
    """Holds no state of its own, so units with equal models share one."""

    def __init__(self, observer: Observer, period: float) -> None:
        self.observer, self.period, self.model = observer, period, observer.model
        self.first_guess = FirstGuess(self.model)
        # Unequal shares, so that errors do not cancel in an invariant. Disturbances are doubted for ever anyway.
        shares = [0.0 if f.disturbance else 1 - 0.4 * (i * 0.618 % 1) for i, f in enumerate(self.model.fields)]
        self._nudge = _NUDGE * self.model.sd * self.model.per_entry(shares)
        # A batch would never forget these, and need not: they are its charge, or one value that was just read.
        known = [f.charged or (f.size == 1 and f in self.first_guess.read_from) for f in self.model.fields]
        self._first_nudge = self._nudge * (1 - self.model.per_entry(list(map(float, known))))
        doubted = [field for field, is_known in zip(self.model.fields, known, strict=True) if field.sd and not is_known]
        self._learns_offsets = observer.has_covariance and any(field.role == "offset" for field in self.model.fields)
        self._contest = (isinstance(observer, KalmanFilter) and Contest(observer, doubted)) or None
        self._watch = None if observer.has_covariance else Watch(observer) or None

    @property
    def has_rivals(self) -> bool:
        return self._contest is not None

    def start(self, frame: Frame, batch: Sequence[float] | None = None) -> Track:
        """`batch` has the latest value of each of the model's `batch_inputs`, where the frame has only its mean."""
        batch = batch or frame[self.model.batch_inputs].tolist()
        track = self.started(self.observer.start(self.first_guess(frame, batch), frame), frame)
        return track._replace(rivals=self._contest.start(track.state)) if self._contest else track

    def set_adrift(self, track: Track, frame: Frame, fields: Collection[str] | None = None) -> Track:
        """These states, or else all, are not known: the first guess is for a run's start, which is long past."""
        spread = spread_in_mid_run(self.model, fields)
        state = widened(self.observer, track.state, frame, spread)
        track = track._replace(state=state, twin=None, rivals=None, adrift=True)
        track = self._nudged(track, frame, np.maximum(self._nudge, _NUDGE * spread), 1.0)
        return track._replace(rivals=self._contest.start(state)) if self._contest and fields is None else track

    def take_over(self, track: Track, other: "Tracker", frame: Frame) -> Track:
        """Go on from the track of another observer or model. Only a covariance spares it settling again."""
        state = self.observer.resume(other.observer.belief(track.state), frame)
        taken = Track(state, track.residuals, None, np.zeros(0))
        if track.adrift:
            return self.set_adrift(taken, frame)
        known = track.twin is None and self.observer.has_covariance and other.observer.has_covariance
        return taken if known else self._nudged(taken, frame, self._first_nudge, 1.0)

    def started(self, state: State, frame: Frame) -> Track:
        """The track of an observer that has just started."""
        residuals = (Residuals(),) * len(self.model.measurements)
        return self._nudged(Track(state, residuals, None, np.zeros(0)), frame, self._first_nudge, 1.0)

    def reopen(self, track: Track, frame: Frame) -> Track:
        """A fault has misled it for an unknown time, so all that it has learned since the charge is in doubt again."""
        fresh = track._replace(residuals=(Residuals(),) * len(track.residuals), watched=None)
        if track.adrift:
            return self.set_adrift(fresh, frame)
        if isinstance(self.observer, KalmanFilter):
            return fresh._replace(state=self.observer.reopened(track.state), twin=None, rivals=None)
        return self.started(self.observer.start(self.observer.mean(track.state), frame), frame)

    def unsettle(self, track: Track, frame: Frame, doubt: float, unforeseen: float, unseen: Array) -> Track:
        """The state may be off by `doubt` times its first sd, after standby or a stretch without data.

        A covariance has allowed for missing measurements, but not for standby or a lost input, the `unforeseen` part.
        However well a state was known at first, it may also be off by `doubt` times `unseen`: (n,).
        """
        twin = None if track.twin is None else self.observer.strayed(track.twin, unforeseen)
        track = track._replace(state=self.observer.strayed(track.state, unforeseen), twin=twin, watched=None)
        if rivals := track.rivals:
            strayed = [self.observer.strayed(state, unforeseen) for state in rivals.states]
            track = track._replace(rivals=rivals._replace(states=np.array(strayed)))
        return self._nudged(track, frame, np.maximum(self._nudge, _NUDGE * unseen), doubt)

    def moved_by(self, track: Track, frame: Frame, lost: Sequence[Sequence[float]], seconds: float) -> Array:
        """What the `lost` inputs, or else all, can do to each state in `seconds`: (n,).

        Each is (column, its value now). Only a state that adds up its input can move by more than its own size.
        """
        x, on = self.observer.mean(track.state), frame[: self.observer.inputs].copy()
        off, bounded = on.copy() if lost else np.zeros_like(on), True
        for column, value in lost:
            size = max(on[int(column)], value, key=abs)
            on[int(column)], off[int(column)] = size or _UNBOUNDED, 0.0  # 0 before and after says nothing of between
            bounded &= bool(size)
        (slope, decay), (slope_off, _) = (_slopes(self.model)(x, u).reshape(2, -1) for u in (on, off))
        with np.errstate(invalid="ignore"):  # 0 may lie outside an expression's domain
            moves = np.abs(slope - slope_off) * seconds
        adds_up = bounded & np.isfinite(moves) & (np.abs(decay) * seconds < 1)
        return np.where(adds_up, moves, np.fmin(moves, np.abs(x) + self.model.scale))

    def _nudged(self, track: Track, frame: Frame, nudge: Array, doubt: float) -> Track:
        n, full = self.model.n, track.state.copy()
        nudge = np.where(full[:n] + nudge > self.model.upper, -nudge, nudge)
        full[:n] += nudge
        twin = (track.state if track.twin is None else track.twin).copy()
        twin[:n] += doubt * nudge
        return track._replace(twin=twin, widest_gap=self._gap(track.state, full, frame)[0])

    def step(self, track: Track, frame: Frame, dt: float) -> Track:
        """Raises Diverged."""
        state, residuals, twin, widest_gap, watched, rivals, _ = track
        state = self.observer.step(state, frame, dt)
        if twin is not None or rivals:
            return self._settling_step(track, state, frame, dt)
        if self._watch:
            watched = self._watch.after(self._watch.empty if watched is None else watched, state, frame)
        return tuple.__new__(Track, (state, residuals, twin, widest_gap, watched, rivals, False))  # faster than a call

    def _settling_step(self, track: Track, state: State, frame: Frame, dt: float) -> Track:
        _, _, twin, widest_gap, _, rivals, adrift = track
        if twin is not None:
            twin = self.observer.step(twin, frame, dt)
            if self._learns_offsets:  # what a first guess leaves in those never fades, and is in the band
                twin[self.model.moving :] = state[self.model.moving :]
            gap, negligible = self._gap(state, twin, frame)
            widest_gap = np.fmax(widest_gap, gap)
            # In mid-run the error has no known size, so none of it is negligible.
            forgotten = not (gap > np.maximum(_FORGOTTEN_SHARE * widest_gap, 0.0 if adrift else negligible)).any()
            # On a bound or in a misfit the twins look alike, whatever lies behind it.
            if dt and forgotten and not (readout := self.observer.read(state, frame)).concerns and readout.strain <= 1:
                twin, adrift = None, False
        if rivals and self._contest:
            rivals, leader = self._contest.step(rivals, state, frame, dt)
            if leader is not state:
                state, twin = leader, None if twin is None else self._beside(leader, twin - state)
        return track._replace(state=state, twin=twin, widest_gap=widest_gap, rivals=rivals, adrift=adrift)

    def unforgotten(self, state: State, twin: State, widest_gap: Array, frame: Frame) -> Array:
        """Per estimate: how far a full first sd would still move it, or zero if that no longer matters."""
        gap, negligible = self._gap(state, twin, frame)
        return np.where(gap > np.maximum(_FORGOTTEN_SHARE * widest_gap, negligible), gap, 0.0)

    def _beside(self, state: State, difference: State) -> State:
        """A leader that was far astray may have flung its twin further than any nudge, and off its new branch."""
        twin, model = state.copy(), self.model
        nudges = np.abs(difference[: model.n]) / (_NUDGE * np.where(model.sd > 0, model.sd, model.scale))
        twin[: model.n] += difference[: model.n] / max(nudges.max(), 1.0)
        return twin

    def step_with_lab(
        self, track: Track, frame: Frame, dt: float, results: Iterable[Result]
    ) -> tuple[Track, list[Judged]]:
        """Step without the results to judge them, then again with those that pass."""
        blind = self.step(track, frame, dt)
        expected, variance = self.observer.predict(blind.state, frame)
        unsettled, settled = self._unsettled(blind, expected, frame), blind.twin is None
        residuals, judged = list(track.residuals), []
        for result in sorted(results):
            i, residual = result.measurement, float(result.value - expected[result.measurement])
            before, noise = residuals[i], self.model.measurements[i].sd(expected[i])
            modelled = math.sqrt(variance[i] + noise**2)
            usual = _largest(
                modelled, 0.0 if self.observer.has_covariance else before.scatter, unsettled.item(i), noise
            )
            spread = _largest(usual, before.sd)
            if abs(residual) > GATE * spread:
                possible = not before.is_seconded_by(residual) or self._is_possible(result, blind, frame, GATE * spread)
                residuals[i] = before.after_outlier(residual, possible=possible)
                if result.confirmed:
                    residuals[i] = residuals[i]._replace(overruled=True, impossible=False)
            elif math.isfinite(residual):
                unlikely = self.observer.has_covariance and abs(residual) > unlikely_beyond(len(self.model.lab)) * usual
                residuals[i] = before.after(residual, usual, settled=settled)._replace(unlikely=unlikely)
            if residuals[i].overruled:
                track = track._replace(
                    state=self.observer.doubt(track.state, frame, i, (3 * residual) ** 2), rivals=None
                )
            sd = modelled if self.observer.has_covariance else before.sd  # of a result about the published band
            judged.append(Judged(result, float(expected[i]), sd, residuals[i].accepts_last and math.isfinite(residual)))
        informed = self.step(track, self._with_results(frame, judged), dt)
        return informed._replace(residuals=tuple(residuals)), judged

    def strains(self, track: Track) -> Array:
        """Of the online measurements, in the order of all."""
        if isinstance(self.observer, KalmanFilter):
            return self.observer.strains(track.state)
        if self._watch and track.watched is not None:
            return self._watch.strains(track.watched)
        return np.zeros(len(self.model.sensors))

    def _unsettled(self, track: Track, expected: Array, frame: Frame) -> Array:
        """How far the first guess may still put each measurement from what is expected."""
        unsettled = np.zeros_like(expected)
        if track.twin is not None:
            unsettled = np.abs(self.observer.predict(track.twin, frame)[0] - expected) / _NUDGE
        if (rivals := track.rivals) and rivals.split_in:
            of_rivals = np.array([self.observer.predict(state, frame)[0] for state in rivals.states])
            unsettled = np.fmax(unsettled, np.abs(of_rivals - expected).max(axis=0))
        return unsettled

    def _is_possible(self, result: Result, track: Track, frame: Frame, margin: float) -> bool:
        model, state = self.model, track.state
        slack = GATE * model.sd * (track.twin is not None)
        if isinstance(self.observer, KalmanFilter):
            slack = GATE * self.observer.means_and_sd(state[None])[1][0]
        x = self.observer.mean(state).clip(model.lower, model.upper)
        low, high = possible_range(model, result.measurement, x, slack, frame[: self.observer.inputs])
        return not (result.value < low - margin or result.value > high + margin)

    def _with_results(self, frame: Frame, judged: Sequence[Judged]) -> Frame:
        frame = frame.copy()
        for i in {one.result.measurement for one in judged if one.used}:
            values = [one.result.value for one in judged if one.used and one.result.measurement == i]
            frame[self.observer.inputs + i] = sum(values) / len(values)
        return frame

    def _gap(self, state: State, twin: State, frame: Frame) -> tuple[Array, Array]:
        """Per estimate: how far a full first sd would still move it, and what counts as nothing."""
        own, other = self.observer.read(state, frame), self.observer.read(twin, frame)
        gap = np.abs([a - b for a, b in zip(own.values, other.values, strict=True)]) / _NUDGE
        negligible = _NEGLIGIBLE_SHARE_OF_VALUE * np.abs(own.values)
        return gap, np.maximum(negligible, _NEGLIGIBLE_SHARE_OF_SD * np.array(own.sd or 0.0))


def _largest(*sd: float) -> float:
    """Of those that are known."""
    return float(max((one for one in sd if not math.isnan(one)), default=math.nan))


@per_structure
def _slopes(s: Structure) -> Kernel:
    """(x, u) → f and ∂fᵢ/∂xᵢ."""
    return s.of_x_and_u(s.f, ca.densify(ca.diag(ca.jacobian(s.f, s.x))))
