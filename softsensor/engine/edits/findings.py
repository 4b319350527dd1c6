"""A diagnosis under an edited config."""

from softsensor.config.schema import Config
from softsensor.engine.compiled import compiled
from softsensor.engine.diagnosis.diagnostician import Saved
from softsensor.engine.diagnosis.faults import culprit
from softsensor.engine.diagnosis.schedule import Schedule
from softsensor.engine.edits.readings import Memory

_HOW_IT_READS = ("measures", "at", "unit", "lag", "offset", "calibration", "lab", "score_only", "delay")


def carried_diagnosis(memory: Memory, before: Config, after: Config, blank: Saved) -> Saved | None:
    """None if the edit touches a suspect, which it may well have mended: the fault must not be undone twice.

    An examination that was under way is dropped, and the next is due at once.
    """
    if before.period != after.period or not after.diagnose or not _untouched(memory, before, after):
        return None
    saved: Saved = memory["diagnosis"]
    finding, schedule = saved.finding, saved.schedule
    if finding:
        doubt = dict(zip(before.estimates, finding.doubt, strict=False))
        finding = finding._replace(doubt=[doubt.get(name, 0.0) for name in after.estimates])
    if saved.record:
        schedule = Schedule(open_to_doubt=True, misfit_at=schedule.misfit_at, alarmed_at=schedule.alarmed_at)
    return blank._replace(finding=finding, since=saved.since, found_at=saved.found_at, schedule=schedule)


def without_a_finding(memory: Memory, before: Config, after: Config, blank: Saved) -> Saved:
    """A misfit still waits for the lab, unless it was laid to a suspect that the edit touches."""
    misfit_at = memory["diagnosis"].schedule.misfit_at if _untouched(memory, before, after) else 0.0
    return blank._replace(schedule=Schedule(misfit_at=misfit_at))


def _untouched(memory: Memory, before: Config, after: Config) -> bool:
    finding, (allowed_for, _) = memory["diagnosis"].finding, memory["history"]["allowance"]
    named = (fault for faults in (finding.named if finding else ()) for fault in faults)
    return all(_definition(before, name) == _definition(after, name) for name in culprit((*allowed_for, *named)))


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
