"""From a journal back to a running engine."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from softsensor.config.load import parse_config
from softsensor.config.schema import Config
from softsensor.engine.checkpoint import UnusableCheckpoint
from softsensor.engine.compiled import compiled, fingerprint
from softsensor.engine.engine import Engine
from softsensor.engine.timeline import Timeline
from softsensor.errors import InputError
from softsensor.journal.past import heirs
from softsensor.journal.reader import JournalReader, Segment
from softsensor.samples import Estimate, Sample


def config_of(journal: JournalReader, segment: Segment, present: Config) -> Config | None:
    """The config that a segment ran with. None if this release cannot run it."""
    if segment.fingerprint == fingerprint(present):
        return present
    with suppress(InputError):
        config = parse_config(journal.document(segment), present.source, folder=Path(present.source).parent)
        compiled(config)
        return config if fingerprint(config) == segment.fingerprint else None
    return None


def restore(config: Config, journal: JournalReader, segment: Segment, *, first: bool) -> tuple[Timeline, int]:
    """The engine at a segment's first or latest checkpoint, and the samples it has seen. Raises UnusableCheckpoint."""
    clock, seen, state = journal.checkpoint(segment, first=first)
    return Timeline(Engine.restore(config, state), clock, segment.shift), seen


def samples_for(config: Config, journal: JournalReader, segment: Segment, after: int = 0) -> Iterator[Sample]:
    """Those of the config's signals, under the names and in the units that it has for them."""
    samples, before = journal.samples(segment, after), config_of(journal, segment, config) or config
    if before is config:
        return (sample for sample in samples if sample.signal in config.signals)
    now = heirs(before, config)
    return (
        one._replace(signal=now[one.signal][0], value=now[one.signal][1](one.value))
        for one in samples
        if one.signal in now
    )


def relive(timeline: Timeline, journal: JournalReader, segment: Segment, after: int = 0) -> Iterator[Estimate]:
    """Take an engine through a segment, to where the daemon left it."""
    yield from timeline.feed(samples_for(timeline.engine.config, journal, segment, after))
    if segment.last_tick is not None:
        yield from timeline.advance_through(segment.last_tick)


def relive_anew(timeline: Timeline, journal: JournalReader, segment: Segment) -> Iterator[Estimate]:
    """For an engine that lacks the segment's checkpoint, and so does not know if the daemon had been away."""
    config = timeline.engine.config
    sample, estimate = next(journal.samples(segment), None), next(journal.estimates(segment), None)
    back_at = min(sample.received_at if sample else math.inf, estimate.time if estimate else math.inf)
    if config.clock == "wall" and max(config.coast, config.period) < back_at - timeline.clock < math.inf:
        timeline.engine.come_back(back_at + timeline.shift)
    return relive(timeline, journal, segment)


def resume(config: Config, journal: JournalReader, segment: Segment) -> Timeline | None:
    """The engine as the daemon left it, with the config that it had then. None if no checkpoint can be used."""
    if before := config_of(journal, segment, config):
        for first in (False, True):
            with suppress(UnusableCheckpoint):
                timeline, seen = restore(before, journal, segment, first=first)
                deque(relive(timeline, journal, segment, seen), maxlen=0)
                return timeline
    return None


def last_samples(journal: JournalReader, segments: list[Segment], count: int) -> Iterator[Sample]:
    """In order of arrival."""
    starts: list[tuple[Segment, int]] = []
    for segment in reversed(segments):
        if count > 0:
            starts.insert(0, (segment, segment.samples - count))
        count -= segment.samples
    for segment, after in starts:
        yield from journal.samples(segment, after)
