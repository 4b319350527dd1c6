"""Samples in, estimates out."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

from softsensor.config.schema import Config
from softsensor.engine import checkpoint
from softsensor.engine.compiled import Compiled, compiled
from softsensor.engine.diagnosis.allowance import Allowance
from softsensor.engine.diagnosis.diagnostician import Diagnostician
from softsensor.engine.diagnosis.wording import Diagnosis
from softsensor.engine.enquiry import Enquiry
from softsensor.engine.evidence import widening
from softsensor.engine.frames import CLOCK_RESOLUTION, Frames, tick_at_or_after
from softsensor.engine.history import MARGIN, History
from softsensor.engine.intake import Intake
from softsensor.engine.lab import LabBook, LabSignal, Result
from softsensor.engine.publisher import Publisher
from softsensor.engine.references import References
from softsensor.engine.screening import Screen
from softsensor.engine.shelf import Shelf
from softsensor.engine.supervisor import Situation, Start, Supervisor
from softsensor.engine.tape import RECORD, Tape
from softsensor.errors import InputError, suggest
from softsensor.numerics.kernel import Array
from softsensor.observers.base import Observer
from softsensor.observers.learned.lesson import Lesson
from softsensor.samples import Estimate, LabCheck, Quality, Ruling, SampleRow

_FORGET_EVERY = 256  # ticks
_NEVER = -math.inf
SETTLING = "settling: the estimate still depends on its first guess"
ADRIFT = "it began in mid-run, when the first guess was not a known charge"
DIVERGED = "the observer found no solution and started again"
_UNCONFIRMED = "the measurements did not fit the model lately, and the next lab result will decide"


class SignalHealth(NamedTuple):
    value: float  # the last one that was believed; NaN if none
    sampled_at: float | None
    problem: str  # such as "is stale"; empty if none
    rejected: Counter[str]  # by reason, since this engine was made


class Innovation(NamedTuple):
    value: float
    predicted: float
    sd: float  # of their difference; NaN without a covariance


class _Remembering(Protocol):
    def save(self) -> Any: ...

    def load(self, saved: Any) -> None: ...


def _history_for(config: Config, parts: Compiled, frames: Frames, book: LabBook) -> History:
    if not parts.observer.looks_back:
        return History(Allowance(config, parts), frames, book)
    from softsensor.engine.learning import Learning  # other units are spared its scipy

    return Learning(Allowance(config, parts), frames, book, config)


class Engine:
    """Estimates for one unit. The result depends only on the config and on the samples, in order of arrival.

    A tick closes once the clock has passed it by the grace. The clock is each sample's `received_at`, or a
    call to `advance`, which only closes ticks sooner and never changes what they hold.
    """

    def __init__(self, config: Config, *, mid_run: bool = False) -> None:
        """With `mid_run` the first sample is not the start of a run, so no charge is known."""
        parts = compiled(config)
        self.config, self.model, self._observer = config, parts.model, parts.observer
        self._period, self._grace = config.period, config.grace_time
        model, signals = self.model, config.signals

        self._labs = {
            m.name: LabSignal(signals[m.name], i, m.calibrated) for i, m in enumerate(model.measurements) if m.lab
        }
        self._fed_in = [lab for lab in self._labs.values() if not lab.signal.score_only]
        self._window = math.ceil(config.window / config.period)
        self._tape = Tape(self._window)
        looks_back = self._observer.looks_back
        initial = [math.nan if (value := signals[name].initial) is None else value for name in model.inputs]
        self._frames = Frames(config.period, initial, len(model.measurements), self.depth(config))
        columns = [*model.inputs, *(measurement.name for measurement in model.measurements)]
        self._screens = {
            name: Screen(signals[name], config.period, column, self._put_for(column), may_freeze=bool(looks_back))
            for column, name in enumerate(columns)
            if name not in self._labs
        }
        self._book = LabBook(config.period)
        self._history = _history_for(config, parts, self._frames, self._book)
        self._diagnostician = Diagnostician(config, parts, self._history)
        self._references = References(config, model, self._window)
        self._supervisor = Supervisor(config, parts, self._screens, self._labs)
        self._supervisor.must_start = Start.IN_MID_RUN if mid_run else Start.WITH_THE_RUN
        self._intake = Intake(self._tape, self._screens, self._history, self._frames, self._supervisor, config.coast)
        self._publisher = Publisher(config, parts)
        self._scores_references = bool(self._references)
        self._early: list[SampleRow] = []
        self._clock = self._deadline = _NEVER
        self.after_each_tick: Callable[[], None] | None = None
        """For whoever must see the history before it forgets a tick."""

    @staticmethod
    def depth(config: Config) -> int:
        """How many frames are kept."""
        window = math.ceil(config.window / config.period)
        reach = max(math.ceil(window * MARGIN), window + Tape(window).block_ticks)
        return reach + 2 + compiled(config).observer.looks_back

    def _put_for(self, column: int) -> Callable[[int, float, float], None]:
        """A measurement enters its frame as what it stands for."""
        put, index = self._frames.put, column - len(self.model.inputs)
        if self._observer.looks_back:
            return self._frames.put_latest
        if index < 0 or (curve := self.model.measurements[index].curve) is None:
            return put
        return lambda column, value, time: put(column, curve(value), time)

    @property
    def with_sd(self) -> list[str]:
        """The estimates that can have a standard deviation."""
        return self._publisher.with_sd

    @property
    def next_close(self) -> float | None:
        """Once the clock passes this, the next estimate is due. None until `advance` or a sample starts it."""
        return self._deadline if self._started else None

    @property
    def _started(self) -> bool:
        return self._clock > _NEVER

    def feed(self, samples: Iterable[SampleRow]) -> Iterator[Estimate]:
        """Take samples in order of arrival, and yield each estimate that their arrival closes."""
        screens, frames, clock = self._screens, self._frames, self._clock
        tape, record = self._tape.recent, RECORD.pack
        for sample in samples:
            name, value, quality, sampled_at, received_at = sample
            if received_at > clock:
                if clock == _NEVER:
                    self._begin(received_at)
                clock = self._clock = received_at
                while clock > self._deadline:
                    yield self._close()
            screen = screens.get(name)
            if screen and frames.open_since < sampled_at <= frames.open_time and sampled_at > screen.seen_at:
                tape += record(frames.open, screen.column, quality, sampled_at, value)
                screen.accept(value, quality, sampled_at)
            else:
                self._route(sample)

    def advance(self, now: float) -> Iterator[Estimate]:
        """Yield the estimates that are due by `now`. No later sample may have arrived before `now`."""
        if not self._started:
            self._begin(now)
        self._clock = max(self._clock, now)
        while self._clock > self._deadline:
            yield self._close()
        self._tape.compress()  # only here, since a live unit has time to spare and a replay has memory

    def finish(self) -> Iterator[Estimate]:
        """At the end of a log: yield the last tick that it reaches, without waiting out the grace."""
        if self._started and self._frames.open_time <= self._clock + CLOCK_RESOLUTION:
            yield self._close()

    def run(self, samples: Iterable[SampleRow]) -> Iterator[Estimate]:
        """The estimates of a whole log."""
        yield from self.feed(samples)
        yield from self.finish()

    def come_back(self, now: float) -> bool:
        """Nobody has watched the plant since the last sample, and now somebody does again. Whether that matters."""
        return self._supervisor.come_back(now)

    def _begin(self, now: float) -> None:
        self._frames.begin(tick_at_or_after(now - self._grace, self._period))
        self._supervisor.started_at = self._frames.open_time
        self._deadline = self._frames.open_time + self._grace
        self._intake.begin()

    def _route(self, sample: SampleRow) -> None:
        """Lab results, and readings that are early, late or repeated."""
        name, value, quality, sampled_at, received_at = sample
        if name not in self.config.signals:
            raise InputError(f"{name!r} is not a signal of {self.config.name}. {suggest(name, self.config.signals)}")
        if lab := self._labs.get(name):
            if not sampled_at <= self._clock + self._period:
                lab.rejected["from_the_future"] += 1
                return
            if quality == Quality.GOOD and sampled_at > lab.sampled_at:
                self._intake.note_latest_result(name, sampled_at)
            result = Result(lab.measurement, sampled_at, received_at, value)
            oldest = self._oldest_for_the_lab()
            if self._references.takes(result) and not self._book.has(result):  # it may be from before an edit
                self._references.enter(lab, result, quality, oldest)
            elif (tick := self._book.enter(lab, result, quality, oldest)) is not None:
                self._references.note_used(result)
                if quality == Ruling.WITHDRAWN:
                    self._history.settling = True  # until the next step shows whether the twin is back
                self._frames.revise(tick - self._history.allowance.reach)
            return
        # A source whose clock runs ahead cannot have sampled later than its reading arrived.
        sampled_at = min(self._clock, sampled_at)
        if tick_at_or_after(sampled_at, self._period) > self._frames.open:
            self._early.append((name, value, quality, sampled_at, received_at))
        else:
            self._intake.take(name, value, quality, sampled_at)

    def _oldest_for_the_lab(self) -> int:
        return max(self._frames.first, self._frames.open - self._window)

    def _close(self) -> Estimate:
        frames, history, intake = self._frames, self._history, self._intake
        tick, time = frames.open, frames.open_time
        if intake.late_from is not None:
            intake.screen_again(intake.late_from)
        situation = self._supervisor.judge(time, frames.held)
        if frames.revised is not None:
            history.rewind(frames.revised)
            frames.revised = None
        if (diagnostician := self._diagnostician).busy:
            diagnostician.before_tick()
        if situation.event:
            history.events[tick] = situation.event
        frame = frames.close()
        track = history.advance(tick, frame)
        situation = history.weigh(situation)
        if history.settling or intake.missed_until:
            situation = self._with_doubts(situation, tick, time)
        if diagnostician.busy or tick <= history.allowance.plain_from:
            frame = history.allowance.frame(tick, frames[max(tick - 1, frames.oldest)], frame)
            self._publisher.follow(history.allowance.tracker(tick), diagnostician.diagnosis(tick))
            situation = self._with_misfit(situation, time)
        checks = self._lab_checks() if history.judged or self._book.has_news else ()
        estimate = self._publisher(time, track, frame, situation, checks)
        if self._scores_references:
            estimate = self._with_references(estimate, tick, frame)
        if (diagnostician.busy or self._publisher.suspicion > 1) and self._supervisor.has_its_inputs:
            if self._publisher.misfits and self._fed_in and not history.settling:
                diagnostician.note_misfit(time)
            diagnostician.after_tick(tick, frames[tick], self._publisher.suspicion, alarmed=self._publisher.strain > 1)

        self._prepare_the_next(tick)
        return estimate

    def _prepare_the_next(self, tick: int) -> None:
        self._deadline = self._frames.open_time + self._grace
        if self._frames.open == self._tape.next_cut:
            self._intake.cut()
        if self._early:
            self._route_early()
        if self.after_each_tick:
            self.after_each_tick()
        if not tick % _FORGET_EVERY:
            self._history.forget()

    def apply_late(self) -> None:
        """Bring the last tick's state up to date with what came late, as closing the next tick would."""
        if self._intake.late_from is not None:
            self._intake.screen_again(self._intake.late_from)
        if self._frames.revised is not None:
            self._history.rewind(self._frames.revised)

    def _route_early(self) -> None:
        early, self._early = self._early, []
        for sample in early:
            self._route(sample)

    def _with_doubts(self, situation: Situation, tick: int, time: float) -> Situation:
        if situation.quality == Quality.BAD:
            return situation
        if self._history.diverged_at == tick:
            return Situation(Quality.BAD, (*situation.reasons, DIVERGED))
        settling = (SETTLING, ADRIFT) if self._history.track and self._history.track.adrift else (SETTLING,)
        doubts = settling * self._history.settling + self._intake.missed(time)
        return Situation(Quality.UNCERTAIN, (*situation.reasons, *doubts)) if doubts else situation

    def _with_misfit(self, situation: Situation, time: float) -> Situation:
        last_sampled = max((lab.sampled_at for lab in self._fed_in), default=_NEVER)
        awaited = self._diagnostician.awaits_the_lab(time, last_sampled)
        if not awaited or situation.quality == Quality.BAD or self.diagnosis:
            return situation
        return situation._replace(quality=Quality.UNCERTAIN, reasons=(*situation.reasons, _UNCONFIRMED))

    def _with_references(self, estimate: Estimate, tick: int, frame: Array) -> Estimate:
        track, observer = self._history.track, self._history.allowance.tracker(tick).observer
        prediction = observer.predict(track.state, frame) if track and estimate.quality != Quality.BAD else None
        checks = self._references.close(tick, prediction, widening(self._publisher.strain))
        return estimate._replace(lab=(*estimate.lab, *checks))

    def _lab_checks(self) -> tuple[LabCheck, ...]:
        judged, self._history.judged = self._history.judged, []
        checks = self._book.withdrawals(self.model)
        for (result, predicted, sd, _), verdict in judged:
            name = self.model.measurements[result.measurement].name
            if verdict == "outlier":
                self._labs[name].rejected["outlier"] += 1
            checks.append(LabCheck(name, result.sampled_at, result.received_at, result.value, predicted, sd, verdict))
        return tuple(checks)

    def health(self) -> dict[str, SignalHealth]:
        """Each signal as of the last tick."""
        now, started = self._frames.open_time - self._period, self._supervisor.started_at
        health = {}
        for name in self.config.signals:
            if lab := self._labs.get(name):
                problem = "is overdue" if lab.overdue(now, started) else ""
                value, sampled_at, rejected = lab.value, lab.sampled_at, lab.rejected
            else:
                screen = self._screens[name]
                problem = screen.problem(now, started)[0]
                value, sampled_at = screen.value, screen.used_at
                rejected = screen.rejected + self._intake.dropped[screen.column]
            health[name] = SignalHealth(value, None if math.isnan(value) else sampled_at, problem, rejected.copy())
        return health

    def states(self) -> dict[str, Array]:
        """Each state and disturbance as of the last tick, in its field's unit: one value, or one per cell."""
        if (track := self._history.track) is None:
            return {}
        observer = self._history.allowance.tracker(self._frames.open - 1).observer
        x = observer.mean(track.state).clip(observer.model.lower, observer.model.upper)
        return {field.name: x[field.entries] for field in observer.model.fields if self.model.field(field.name)}

    @property
    def diagnosis(self) -> Diagnosis | None:
        """As of the last tick."""
        return self._publisher.diagnosis

    def inherit(self, earlier: "Engine") -> None:
        """Before the first sample, from an engine of the same config that is of no use afterwards: what it learned."""
        self._history.inherit(earlier._history)

    def lessons(self) -> list[Lesson]:
        """Of a learned unit: what it knows of each quantity by now."""
        return self._history.lessons()

    def learned(self) -> bytes:
        """Of a learned unit: all that it knows, as the file that a config can name."""
        return self._history.learned()

    @property
    def observer(self) -> Observer:
        return self._observer

    @property
    def history(self) -> History:
        return self._history

    @property
    def has_its_inputs(self) -> bool:
        """As of the last tick."""
        return self._supervisor.has_its_inputs

    @property
    def enquiry(self) -> Enquiry:
        return Enquiry(self._labs, (self._book, self._references.book), self._history, self._oldest_for_the_lab)

    @property
    def standing_diagnosis(self) -> Diagnosis | None:
        """Also before the first tick after a checkpoint."""
        return self._diagnostician.diagnosis(self._frames.open - 1) if self._diagnostician.finding else None

    @property
    def last_start(self) -> float | None:
        """When a run or a batch was last seen to begin."""
        return self._supervisor.last_start

    @property
    def has_work_ahead(self) -> bool:
        return self._diagnostician.has_work or self._history.has_work

    def work_ahead(self) -> None:
        """Do a few milliseconds of what later ticks would have to. It changes no estimate."""
        self._diagnostician.work()
        self._history.work()

    def put_away(self, shelf: Shelf) -> None:
        """Most of the window, to save memory. Call it after each tick. It changes no estimate."""
        self._tape.put_away(shelf)
        if not self._observer.looks_back:  # or it reads the old frames on every tick
            self._history.put_away(shelf)

    def frame(self) -> dict[str, float]:
        """Of the last tick: each input's mean, and each online measurement's reading or NaN."""
        frame = self._frames[self._frames.open - 1].tolist()
        return {name: frame[screen.column] for name, screen in self._screens.items()}

    @property
    def has_just_started(self) -> bool:
        """Whether the observer began from its first guess on the last tick, as it does with each batch."""
        event = self._history.events.get(self._frames.open - 1)
        return event is not None and event.start is not None

    def innovations(self) -> dict[str, Innovation]:
        """The last tick's online readings, or NaN, beside their predictions. It costs one more step of the observer.

        While a fault is allowed for, a prediction is what a sound instrument would have read.
        """
        if not self.model.online or (blind := self._history.blind_step()) is None:
            return {}
        observer, state, frame = blind
        readings, innovations = self.frame(), {}
        expected, variance = (array.tolist() for array in observer.predict(state, frame))
        for i in self.model.online:
            sensor = self.model.measurements[i]
            reading = readings[sensor.name]
            noise = sensor.sd(expected[i] if math.isnan(reading) else reading)
            innovations[sensor.name] = Innovation(reading, expected[i], math.hypot(abs(variance[i]) ** 0.5, noise))
        return innovations

    def checkpoint(self) -> bytes:
        """All that this engine remembers. One restored from it goes on exactly as this one would."""
        return checkpoint.encode(self.memory(), self.config)

    def memory(self) -> dict[str, Any]:
        """What a checkpoint holds, by part. Some of it is the engine's own, and changes as that goes on."""
        memory: dict[str, Any] = {name: part.save() for name, part in self._parts().items()}
        memory["engine"] = [self._clock, self._deadline, self._early]
        memory["back_at"], memory["last_start"] = self._supervisor.back_at, self._supervisor.last_start
        return memory

    @classmethod
    def restore(cls, config: Config, data: bytes) -> "Engine":
        """Raises UnusableCheckpoint."""
        return cls.remembering(config, checkpoint.decode(data, config))

    @classmethod
    def remembering(cls, config: Config, memory: dict[str, Any]) -> "Engine":
        engine = cls(config)
        for name, part in engine._parts().items():
            part.load(memory[name])
        engine._clock, engine._deadline, engine._early = memory["engine"]
        engine._supervisor.back_at, engine._supervisor.last_start = memory["back_at"], memory.get("last_start")
        if engine._started and not engine._tape.blocks:
            engine._intake.begin()
        return engine

    def _parts(self) -> dict[str, _Remembering]:
        signals = {f"signals.{name}": part for name, part in (self._screens | self._labs).items()}
        return {
            "frames": self._frames,
            "lab": self._book,
            "history": self._history,
            "diagnosis": self._diagnostician,
            "supervisor": self._supervisor,
            "tape": self._tape,
            "intake": self._intake,
            **signals,
            **({"references": self._references} if self._references else {}),
            **({"forecasts": forecaster} if (forecaster := self._publisher.forecaster) else {}),
        }
