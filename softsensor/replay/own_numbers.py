"""A config as it is for one run."""

import copy
import re
from collections.abc import Mapping
from typing import Any

from softsensor.config.load import parse_config
from softsensor.config.overrides import apply_setting
from softsensor.config.schema import Config
from softsensor.config.units import split_quantity


def with_own_numbers(config: Config, numbers: Mapping[str, float | str]) -> Config:
    """`numbers` are by dotted key. A parameter that is among them no longer waits for its `signal`."""
    if not numbers:
        return config
    document: dict[str, Any] = copy.deepcopy(config.document)
    for key, value in numbers.items():
        apply_setting(document, key, _in_written_unit(document, key, value))
    own = [name for name in config.parameters if numbers.keys() & {f"parameters.{name}", f"parameters.{name}.value"}]
    tags = {document["parameters"][name].pop("signal") for name in own if config.parameters[name].signal}
    using = str([document.get(table) for table in ("reactor", "parameters", "estimates", "modes", "control")])
    using += str([signal.measures for signal in config.signals.values()])
    for tag in tags:
        if not re.search(rf"\b{tag}\b", using) and len(document["signals"]) > 1:
            del document["signals"][tag]  # so the logs need not have it
    return parse_config(document, config.source)


def _in_written_unit(document: Any, key: str, value: float | str) -> float | str:
    """A bare number takes the unit of the one that it replaces."""
    for part in key.split("."):
        entries = {str(i): entry for i, entry in enumerate(document)} if isinstance(document, list) else document
        document = entries.get(part) if isinstance(entries, dict) else None
    unit = (split_quantity(document) or (0, ""))[1] if isinstance(document, str) else ""
    return f"{value!r} {unit}" if unit and not isinstance(value, str) else value
