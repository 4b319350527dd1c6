"""Single faults, and how each is undone."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from softsensor.config.schema import Config
from softsensor.config.states import Parameter
from softsensor.config.units import parse_unit
from softsensor.models.build import build_model
from softsensor.models.calibration import Curve
from softsensor.models.model import Model
from softsensor.numerics.kernel import Array

Kind = Literal["offset", "drift", "gain", "lag", "stuck", "swap", "clock", "value", "creep", "jump", "ramp"]
"""
offset  a signal reads `size` too high           stuck   it repeats one value; an input moves by `size` in an hour
drift   it gains `size` in each tick             swap    it and `other` are exchanged
gain    `size` of its reading is too much        clock   a lab signal's times are `size` ticks late
lag     it trails by `size` ticks                value   a constant is `size` more than the config says
creep   a parameter gains `size` in each tick; it is ranked and named, but no model can undo it
jump    a state or a rate moved by `size` at once    ramp    the same in each tick

The last two are changes of the plant, which the filter follows by itself. They are what a fault has to beat.
"""

OF_THE_PLANT = ("jump", "ramp")
FOREVER = 2**62


class Fault(NamedTuple):
    kind: Kind
    target: str  # a signal, a constant's key, a field or a reaction
    onset: int  # its first tick
    until: int = FOREVER  # the first tick without it
    size: float = 0.0
    other: str = ""
    level: float = 0.0  # what a stuck signal reads

    def holds(self, tick: Any) -> Any:
        return (self.onset <= tick) & (tick < self.until)

    def moves_the_plant(self, tick: int) -> bool:
        return tick == self.onset if self.kind == "jump" else self.kind == "ramp" and self.holds(tick)

    def excess(self, reading: Any, tick: Any) -> Any:
        """Of an offset, a drift, a creep or a gain, per unit of `size`."""
        return reading if self.kind == "gain" else tick - self.onset + 1 if self.kind in ("drift", "creep") else 1.0


Explanation = tuple[Fault, ...]
"""What one cause does, such as a gain on each of an analyser's signals."""


def load_faults(saved: Iterable[Sequence[Any]]) -> Explanation:
    return tuple(Fault(*fault) for fault in saved)


def columns_of(model: Model) -> dict[str, int]:
    return {name: i for i, name in enumerate((*model.inputs, *(sensor.name for sensor in model.sensors)))}


def corrected(frames: Array, first: int, faults: Iterable[Fault], model: Model) -> Array:
    """`frames` (ticks, columns), from tick `first` on, as sound instruments would have given them."""
    frames, ticks, columns = frames.copy(), np.arange(first, first + len(frames)), columns_of(model)
    for fault in faults:
        if fault.kind in ("value", *OF_THE_PLANT) or not (during := fault.holds(ticks)).any():
            continue
        column, is_input = frames[:, columns[fault.target]], fault.target in model.inputs
        if fault.kind in ("offset", "drift", "gain"):
            shut_off = is_input & (column == 0)  # a meter that reads exactly nothing has cut its error off too
            column -= (during & ~shut_off) * fault.size * fault.excess(column, ticks)
        elif fault.kind == "swap":
            other = frames[:, columns[fault.other]]
            column[during], other[during] = other[during], column[during]
        elif fault.kind == "clock":
            written = np.flatnonzero(during & np.isfinite(column))
            values, drawn = column[written], written - round(fault.size)
            inside = (drawn >= 0) & (drawn < len(column))
            column[written] = np.nan
            column[drawn[inside]] = values[inside]
        elif fault.kind == "lag" and is_input:
            column += during * fault.size * np.diff(column, prepend=column[0])
        elif fault.kind == "stuck" and not is_input:
            column[during] = np.nan
    return frames


def in_the_model(faults: Iterable[Fault], tick: int, model: Model) -> Explanation:
    """Those that hold at `tick` and are undone by another model rather than in the data, without their times."""
    return tuple(
        fault._replace(onset=0, until=FOREVER)
        for fault in faults
        if fault.holds(tick) and fault.kind in ("value", "stuck" if fault.target in model.inputs else "lag")
    )


def mended_model(config: Config, faults: Explanation) -> Model:
    """Raises ConfigError. Its frames are those of the config's own model."""
    for fault in faults:
        if fault.kind == "lag":
            signal = config.signals[fault.target]
            lagging = signal.model_copy(update={"lag": signal.lag + fault.size * config.period})
            config = config.model_copy(update={"signals": config.signals | {fault.target: lagging}})
        elif fault.kind == "stuck":
            config = _with_input_unknown(config, fault)
    model = build_model(config)
    changes = {fault.target: fault.size for fault in faults if fault.kind == "value"}
    values = tuple(value + changes.get(key, 0.0) for key, value in zip(model.constants, model.values, strict=True))
    return replace(model, values=values)


def _with_input_unknown(config: Config, fault: Fault) -> Config:
    """A disturbance takes the input's name. The input keeps its column under a name that nothing can use."""
    signal, size = config.signals[fault.target], repr(fault.size)
    bounds = {key: repr(bound) for key, bound in (("min", signal.min), ("max", signal.max)) if bound is not None}
    unknown = Parameter(value=f"{fault.level - signal.offset.value!r} {signal.unit}", sd=size, drift=size, **bounds)
    if signal.calibration:
        curve = Curve(signal.calibration, f"signals.{fault.target}.calibration")
        level = curve(fault.level)
        size = repr(curve.sd(level, fault.size, 0))
        unknown = Parameter(value=f"{level - signal.offset.value!r} {signal.calibrated_unit}", sd=size, drift=size)
    renamed = {"signal": f"{fault.target} (stuck)"}
    parameters = {
        n: p.model_copy(update=renamed) if p.signal == fault.target else p for n, p in config.parameters.items()
    }
    signals = {f"{name} (stuck)" if name == fault.target else name: one for name, one in config.signals.items()}
    return config.model_copy(update={"signals": signals, "parameters": parameters | {fault.target: unknown}})


def is_temperature(unit: str) -> bool:
    return parse_unit(unit).dimension == parse_unit("K").dimension


def culprit(faults: Explanation) -> tuple[str, ...]:
    """What to go and look at."""
    return tuple(sorted({name for fault in faults for name in (fault.target, fault.other) if name}))


def lasts(faults: Explanation) -> bool:
    """Whether it is a fault, and still there."""
    return faults[0].kind not in OF_THE_PLANT and faults[0].until == FOREVER
