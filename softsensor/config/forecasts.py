"""What a unit publishes about the future."""

from typing import Annotated, Self

from pydantic import model_validator

from softsensor.config.base import Name, PositiveDuration, Section, Term, UnitText, shorthand
from softsensor.config.opcua_tags import OpcuaTarget
from softsensor.config.units import conversion


class Forecast(Section):
    """What will happen if the inputs stay as they are. Give either `of` and `ahead`, or `until` and `within`."""

    description: str = ""
    """Shown on the page."""
    of: Name | None = None
    """The name of an estimate. The forecast has its unit."""
    ahead: PositiveDuration | None = None
    """How far to look ahead, such as "30 min"."""
    until: Term | None = None
    """A condition on the estimates, each in its own unit, such as "conversion > 0.98". The time until it is met is
    published, with its 95 % range as NAME_earliest and NAME_latest."""
    within: PositiveDuration | None = None
    """How far to look for that condition. A time beyond this is published as none."""
    unit: UnitText | None = None
    """The unit of that time. By default "min"."""
    low: float | None = None
    """The lower limit of its specification. With `of`, by default that of the estimate."""
    high: float | None = None
    """The upper limit, likewise."""
    opcua: Annotated[OpcuaTarget, shorthand("node")] | None = None
    """The OPC UA node to write it to, or a table."""

    @model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        given = {key for key in ("of", "ahead", "until", "within") if getattr(self, key) is not None}
        if given not in ({"of", "ahead"}, {"until", "within"}):
            raise ValueError(
                'give either an estimate and a time, as in { of = "B", ahead = "30 min" }, '
                'or a condition and a horizon, as in { until = "B > 2.2", within = "4 h" }.'
            )
        if self.of and self.unit is not None:
            raise ValueError(f"it has the unit of {self.of}. Remove `unit` here.")
        conversion(self.time_unit, "s")
        return self

    @property
    def horizon(self) -> float:
        """In seconds."""
        return self.ahead or self.within or 0.0

    @property
    def time_unit(self) -> str:
        return "min" if self.unit is None else self.unit

    def names(self, name: str) -> tuple[str, ...]:
        """Of the values that it publishes, if it is called `name`."""
        return (name,) if self.of else (name, f"{name}_earliest", f"{name}_latest")

    def descriptions(self, name: str) -> dict[str, str]:
        if self.of:
            return {name: self.description or f"{self.of} in {_span(self.horizon)}"}
        own = self.description or f"Time until {self.until}"
        return dict(zip(self.names(name), (own, f"{own}, at the earliest", f"{own}, at the latest"), strict=True))


def _span(seconds: float) -> str:
    size, unit = next(((size, unit) for size, unit in ((3600, "h"), (60, "min")) if not seconds % size), (1, "s"))
    return f"{seconds / size:g} {unit}"
