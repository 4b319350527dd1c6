"""The kinds of value that every section of the schema is made of."""

import keyword
import math
import os
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationInfo,
    model_validator,
)

from softsensor.config.units import conversion, parse_unit, split_quantity


class Section(BaseModel):
    """A TOML table. The docstring under each field is its entry in the config reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)


def shorthand(key: str) -> BeforeValidator:
    """Lets a bare value stand for a table that has only `key`."""
    return BeforeValidator(lambda value: value if isinstance(value, dict | BaseModel) else {key: value})


def _seconds(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError('expected a duration, such as "30 s" or "24 h".')
    if not isinstance(value, str):
        return value
    if (quantity := split_quantity(value)) is None:
        raise ValueError(f'{value!r} is not a duration. Write one like "30 s", "12 min" or "24 h".')
    number, unit = quantity
    return number * conversion(unit or "s", "s")[0]


def _seconds_or_never(value: Any) -> Any:
    return math.inf if value == "never" else _seconds(value)


def _unit(text: str) -> str:
    return parse_unit(text.strip()).text


def _name(text: str) -> str:
    if not text.isidentifier() or keyword.iskeyword(text):
        raise ValueError(
            f"{text!r} cannot be a name. Use letters, digits and _, starting with a letter, "
            "and no word that expressions reserve, such as 'in' or 'if'."
        )
    return text


def _term(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError('expected a number, or text in quotes such as "0.6 m".')
    if not str(value).strip():
        raise ValueError("is empty. Give it a value, or remove the key.")
    return str(value)


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


Duration = Annotated[float, Field(ge=0, title="duration"), BeforeValidator(_seconds)]
"""Seconds, written like "30 s"; a bare number is seconds too."""

PositiveDuration = Annotated[float, Field(gt=0, title="duration"), BeforeValidator(_seconds)]

DurationOrNever = Annotated[
    float, Field(gt=0, allow_inf_nan=True, title='duration or "never"'), BeforeValidator(_seconds_or_never)
]

UnitText = Annotated[str, Field(title="unit"), AfterValidator(_unit)]

Name = Annotated[str, AfterValidator(_name)]

Amount = Annotated[str, Field(title="quantity"), BeforeValidator(_term)]
"""A number, with or without a unit. The model reads it, since only it knows which unit is due."""

Term = Annotated[str, Field(title="expression"), BeforeValidator(_term)]
"""An Amount, or an expression of parameters, signals and states."""

ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
"""A relative path starts at the config file's folder."""


class Secret(Section):
    """Where a password or a token is kept. The config never holds the secret itself."""

    env: str | None = None
    """Name of the environment variable that holds it."""
    file: ConfigPath | None = None
    """File that holds it."""

    @model_validator(mode="before")
    @classmethod
    def _not_inline(cls, value: Any) -> Any:
        if not isinstance(value, dict | Secret):
            raise ValueError('a secret is never written in the config. Use { env = "NAME" } or { file = "PATH" }.')
        return value

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.env is None) == (self.file is None):
            raise ValueError("give either env or file.")
        return self

    def read(self) -> SecretStr:
        """Raises ValueError if the secret is missing or empty."""
        if self.file is None:
            text, place = os.environ.get(self.env or "", ""), f"the environment variable {self.env}"
        else:
            try:
                text, place = self.file.read_text("utf-8-sig").rstrip("\r\n"), f"the file {self.file}"
            except (OSError, UnicodeError):
                raise ValueError(f"cannot read {self.file}. Check its path, its owner and that it is UTF-8.") from None
        if not text:
            raise ValueError(f"{place} is empty or not set. Put the secret there.")
        return SecretStr(text)
