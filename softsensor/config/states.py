"""States and parameters, and how well each is known."""

from softsensor.config.base import Amount, Name, Section, Term
from softsensor.config.units import split_quantity


class Uncertain(Section):
    """How well a value is known. Bare numbers are in its own unit; `sd` and `drift` may be a percentage."""

    sd: Amount | None = None
    """Standard deviation of the first guess. By default a fifth of it. For a guess of zero it is 1, or for a
    species a quarter of the largest first guess or constant feed."""
    drift: Amount | None = None
    """Standard deviation of the change in one hour that the model does not explain."""
    min: Amount | None = None
    """Lower bound."""
    max: Amount | None = None
    """Upper bound."""


class Parameter(Uncertain):
    """A constant of the model. With an `sd` or a `drift` the observer estimates it: an unknown constant, or a
    disturbance. Without either it may be off by up to 4 %, and with `sd = 0` it is exact."""

    value: Amount
    """The value, or a disturbance's first guess."""
    signal: Name | None = None
    """An input that gives its value as each batch starts. `value` is then a typical one."""

    @property
    def unit(self) -> str:
        return (split_quantity(self.value) or (0, ""))[1]


class State(Uncertain):
    """A state of the model."""

    initial: Term | None = None
    """First guess: a number, or an expression of parameters. Without one, a measured state starts at its reading."""
