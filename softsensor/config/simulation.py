"""Settings for the simulated plant."""

from datetime import UTC, datetime
from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, Field, model_validator

from softsensor.config.base import Amount, ConfigPath, Duration, Name, PositiveDuration, Section, Term, shorthand

_Example = Annotated[str, Field(pattern=r"^[\w-]+$", title="example")]


class Course(Section):
    """How an input or a parameter moves. Give one of value, steps, ramps or between. Bare numbers are in its unit."""

    value: Amount | None = None
    """It stays at this."""
    steps: tuple[tuple[Duration, Amount], ...] = ()
    """Pairs of a time from the start and the value from then on."""
    ramps: tuple[tuple[Duration, Amount], ...] = ()
    """Pairs of a time and a value, joined by straight lines."""
    between: tuple[Amount, Amount] | None = None
    """It moves to a random value in this range now and then."""
    every: PositiveDuration = 3600.0
    """Mean time between such moves."""
    lag: Duration = 0.0
    """Time constant with which it follows each change."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(map(bool, (self.value, self.steps, self.ramps, self.between))) != 1:
            raise ValueError("give exactly one of value, steps, ramps and between.")
        times = [time for time, _ in self.steps or self.ramps]
        if times != sorted(set(times)):
            raise ValueError("the times must increase.")
        return self


class Fault(Section):
    """An instrument that fails for a while."""

    signal: Name | None = None
    """The signal; all of them if left out."""
    kind: Literal["offset", "scale", "fixed", "frozen", "bad", "silent"]
    """Adds `value`, multiplies by it, reads it, repeats the last reading, is marked bad, or sends nothing."""
    at: Duration
    """When it begins, from the start."""
    duration: Duration = 0.0
    """How long it lasts. By default one reading, which makes an offset a spike."""
    value: float | None = None
    """For offset, scale and fixed."""

    @model_validator(mode="after")
    def _has_value(self) -> Self:
        if (self.value is None) == (self.kind in ("offset", "scale", "fixed")):
            raise ValueError("offset, scale and fixed need a value, and the other kinds take none.")
        return self


class Simulation(Section):
    """The plant that `simulate`, `play` and `demo` act out. The observer never sees this section."""

    plant: _Example | ConfigPath | None = Field(None, union_mode="left_to_right")
    """Another config or example, whose reactor and instruments are simulated instead, as a learned unit needs. Signals
    and estimates are matched by name, and the other keys here replace its own."""
    start: AwareDatetime = datetime(2026, 1, 15, 6, tzinfo=UTC)
    """Time of the first reading."""
    duration: PositiveDuration = 43200.0
    """Length of the run."""
    seed: int = Field(1, ge=0)
    """The same seed gives the same run."""
    warm_up: Duration = 0.0
    """How long the plant runs on its first inputs before the start."""
    initial: dict[Name, Amount] = {}
    """True values of states before the warm-up, where they differ from the observer's first guess."""
    rates: tuple[Term, ...] = ()
    """True rate laws, one per reaction or unknown rate, in order."""
    parameters: dict[Name, Annotated[Course, shorthand("value")]] = {}
    """True values of parameters, and further parameters for the true rate laws."""
    inputs: dict[Name, Annotated[Course, shorthand("value")]] = {}
    """What each input does. One that is left out stays at its `initial`."""
    cells: int | None = Field(None, ge=4, le=200)
    """Cells of the true tube, if not the observer's number."""
    errors: bool = False
    """Whether each instrument is off within its `accuracy`, and each number of the model within its limit. The errors
    are drawn from the seed."""
    closed_loop: bool = False
    """Whether the plant follows the control advice while there is any."""
    faults: tuple[Fault, ...] = ()
    """Instrument faults."""
