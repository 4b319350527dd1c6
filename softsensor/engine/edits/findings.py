"""A diagnosis under an edited config."""

from typing import Any

from softsensor.config.schema import Config
from softsensor.engine.compiled import compiled
from softsensor.engine.diagnosis.faults import load_faults
from softsensor.engine.diagnosis.finding import Finding
from softsensor.engine.diagnosis.schedule import Schedule
from softsensor.engine.edits.readings import Memory

_HOW_IT_READS = ("measures", "at", "unit", "lag", "offset", "calibration", "lab", "delay")


def carried_diagnosis(memory: Memory, before: Config, after: Config, blank: list[Any]) -> list[Any] | None:
    """None if the edit touches a suspect, which it may well have mended: the fault must not be undone twice.

    An examination that was under way is dropped, and the next is due at once.
    """
    if before.period != after.period or not after.diagnose or not _untouched(memory, before, after):
        return None
    if finding := _finding(memory):
        doubt = dict(zip(before.estimates, finding.doubt, strict=False))
        finding = finding._replace(doubt=[doubt.get(name, 0.0) for name in after.estimates])
    _, since, found_at, schedule, _, examined = memory["diagnosis"]
    if examined:
        old = Schedule(*schedule)
        schedule = Schedule(open_to_doubt=True, misfit_at=old.misfit_at, alarmed_at=old.alarmed_at)
    return [finding, since, found_at, schedule, *blank[4:]]


def without_a_finding(memory: Memory, before: Config, after: Config, blank: list[Any]) -> list[Any]:
    """A misfit still waits for the lab, unless it was laid to a suspect that the edit touches."""
    misfit_at = Schedule(*memory["diagnosis"][3]).misfit_at if _untouched(memory, before, after) else 0.0
    return [*blank[:3], Schedule(misfit_at=misfit_at), *blank[4:]]


def _finding(memory: Memory) -> Finding | None:
    return Finding.load(saved) if (saved := memory["diagnosis"][0]) else None


def _untouched(memory: Memory, before: Config, after: Config) -> bool:
    finding = _finding(memory)
    named = (fault for faults in (finding.named if finding else ()) for fault in faults)
    faults = [*load_faults(memory["history"]["allowance"][0]), *named]
    names = {name for fault in faults for name in (fault.target, fault.other) if name}
    return all(_definition(before, name) == _definition(after, name) for name in names)


def _definition(config: Config, name: str) -> object:
    """Of a signal, a constant, a state or a reaction."""
    if signal := config.signals.get(name):
        return [getattr(signal, key) for key in _HOW_IT_READS]
    model = compiled(config).model
    return (
        dict(zip(model.constants, model.values, strict=True)).get(name),
        bool(model.field(name)),
        name in model.reactions,
    )
