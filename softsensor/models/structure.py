"""A model's equations, without its numbers.

    dx/dt = transport(x, u) + K(x, u)·r,    y = h(x, u),    estimates = g(x, u)

Time is in seconds. States, signals and estimates are each in their own unit, so nothing downstream converts.
Disturbances are the last states, with zero derivative. Every other number is a symbol in `p`.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import casadi as ca

from softsensor.models.calibration import Curve
from softsensor.models.grid import Grid
from softsensor.numerics.kernel import Kernel, Symbolic, flat, used_entries

Built = TypeVar("Built")


@dataclass(frozen=True)
class Slot:
    """A state's place: one entry of x, or one per cell along a tube."""

    name: str
    unit: str
    start: int
    size: int
    disturbance: bool
    bounded: tuple[bool, bool]  # below, and above
    lagging: bool = False  # whether it is the reading of a slow instrument
    fades: bool = False  # whether it is a disturbance that returns to zero by itself

    @property
    def entries(self) -> slice:
        return slice(self.start, self.start + self.size)


@dataclass(frozen=True)
class Output:
    """A measurement or an estimate. Its value is `factor·quantity + shift`, with a state in its own unit."""

    name: str
    quantity: str
    unit: str
    position: float | None  # m
    factor: float
    shift: float
    curve: Curve | None = None  # of a calibrated instrument, whose readings reach the model in `unit`


@dataclass(frozen=True)
class Tube:
    """The flow along a tube, in SI, for observers that work with its geometry."""

    grid: Grid
    velocity: Symbolic
    dispersion: dict[str, Symbolic]
    feed: dict[str, Symbolic]  # in each field's own unit
    pace: dict[str, Symbolic]  # the share of the velocity and the dispersion at which a field moves, if below one


class Numbers(NamedTuple):
    """What arrives at run time: symbols in a Structure, and arrays in a Model."""

    constants: Any  # per entry of `Structure.constants`
    sd: Any  # these six per slot
    drift: Any
    lower: Any
    upper: Any
    scale: Any
    fading: Any
    noise: Any  # these two per measurement
    relative_noise: Any
    input_noise: Any  # these two per input
    relative_input_noise: Any


PER_SLOT = Numbers._fields[1:7]


@dataclass(frozen=True, eq=False)
class Structure:
    slots: tuple[Slot, ...]
    inputs: tuple[str, ...]
    sensors: tuple[Output, ...]
    online: list[int]  # the sensors that are not lab results
    lab: list[int]  # the lab results that are used; any other sensor is a reference that is only scored
    estimates: tuple[Output, ...]
    reactions: tuple[str, ...]
    constants: tuple[str, ...]  # their keys in the config
    symbols: Numbers
    x: Symbolic  # (n,)
    u: Symbolic  # (inputs,)
    p: Symbolic  # `symbols` in one column
    transport: Symbolic  # (n,)
    K: Symbolic  # (n, reactions·cells), one reaction after the other
    rate_laws: tuple[Symbolic | None, ...]  # (cells,) each; None where unknown
    f: Symbolic  # dx/dt with every known rate law in; the whole of it when there are no `unknown_reactions`
    h: Symbolic  # (measurements,)
    g: Symbolic  # (estimates,)
    rate_factors: tuple[Symbolic | None, ...]  # (cells,) each: what an unknown rate is proportional to
    rates_shown: bool  # whether a rate is measured or published
    batch: Symbolic  # x with each batch's own numbers taken from u
    start: Symbolic | None  # x with each first guess that follows from other entries, if any does
    at_rest: Symbolic  # x, once every slow instrument has caught up with what it measures
    tube: Tube | None
    control_error: Symbolic | None  # the controlled output minus its set point
    built: dict[Hashable, Any]
    errors: int  # the number of last states that are errors of instruments and numbers

    def once(self, build: Callable[..., Built], *arguments: Hashable) -> Built:
        """`build(self, *arguments)`, which every model of this structure then shares."""
        if (key := (build, *arguments)) not in self.built:
            self.built[key] = build(self, *arguments)
        return self.built[key]

    def of_x_and_u(self, *outputs: Symbolic) -> Kernel:
        return Kernel([self.x, self.u, self.p], *outputs)

    @property
    def n(self) -> int:
        return self.slots[-1].entries.stop

    @property
    def moving(self) -> int:
        """The number of states before the disturbances."""
        return sum(slot.size for slot in self.slots if not slot.disturbance)

    @property
    def cells(self) -> int:
        return self.tube.grid.cells if self.tube else 1

    @property
    def used(self) -> list[int]:
        """The sensors that may correct the estimate."""
        return sorted([*self.online, *self.lab])

    @property
    def lagging(self) -> list[int]:
        """The entries of x that are readings of slow instruments."""
        return [slot.start for slot in self.slots if slot.lagging]

    @property
    def sensed(self) -> Symbolic:
        """What the instruments measure: h without their lags."""
        return self.once(_sensed)

    @property
    def unknown_reactions(self) -> list[str]:
        return [name for name, law in zip(self.reactions, self.rate_laws, strict=True) if law is None]

    @property
    def needed_inputs(self) -> list[int]:
        """The inputs that the equations use."""
        return self.once(_needed_inputs)

    @property
    def batch_inputs(self) -> list[int]:
        """The inputs that are read as a batch starts."""
        return self.once(_batch_inputs)

    def noise_at(self, y: Symbolic) -> Symbolic:
        """The standard deviation of readings y: (measurements,)."""
        noise, relative = self.symbols.noise, self.symbols.relative_noise
        return flat(
            *(
                one.curve.symbolic_sd(y[i], noise[i], relative[i])
                if one.curve
                else noise[i] + relative[i] * ca.fabs(y[i])
                for i, one in enumerate(self.sensors)
            )
        )

    @property
    def input_sd(self) -> Symbolic:
        """Of each input's mean over a period: (inputs,). One that reads exactly nothing is shut off."""
        return (self.u != 0) * self.symbols.input_noise + self.symbols.relative_input_noise * ca.fabs(self.u)

    def fade(self, dt: Symbolic) -> Symbolic:
        """The factor by which each state returns to zero in dt, beside what f does to it: (n,)."""
        rates = self.symbols.fading
        return self.along_x(flat(*(ca.exp(-rates[j] * dt) if one.fades else 1 for j, one in enumerate(self.slots))))

    def without_kinetics(self) -> tuple[Symbolic, Symbolic]:
        """(f₀, K) in dx/dt = f₀ + K·r, with r the unknown rates, or all rates if none is unknown."""
        if not self.unknown_reactions:
            return self.transport, self.K
        columns = [j for j in range(self.K.size2()) if self.rate_laws[j // self.cells] is None]
        return self.f, self.K[:, columns]

    def slots_in(self, expression: Symbolic) -> list[int]:
        used = used_entries(expression, self.x)
        return [j for j, slot in enumerate(self.slots) if any(0 <= i - slot.start < slot.size for i in used)]

    def slots_read_by(self, sensors: list[int]) -> list[int]:
        each = self.once(_slots_read)
        return sorted({slot for i in sensors for slot in each[i]})

    def along_x(self, per_slot: Symbolic) -> Symbolic:
        """One symbol per slot, repeated for each of its entries: (n,)."""
        return flat(*(ca.repmat(per_slot[j], slot.size) for j, slot in enumerate(self.slots)))

    @property
    def small(self) -> Symbolic:
        """The size under which a state counts as small to the integrators: (n,)."""
        return self.along_x(self.symbols.scale) / 100


def _needed_inputs(s: Structure) -> list[int]:
    error = 0 if s.control_error is None else s.control_error
    return used_entries(ca.vertcat(s.f, ca.vec(s.K), s.h, s.g, error), s.u)


def _batch_inputs(s: Structure) -> list[int]:
    return used_entries(s.batch, s.u)


def _sensed(s: Structure) -> Symbolic:
    return ca.substitute(s.h, s.x, s.at_rest) if s.lagging else s.h


def _slots_read(s: Structure) -> list[list[int]]:
    return [s.slots_in(s.sensed[i]) for i in range(len(s.sensors))]
