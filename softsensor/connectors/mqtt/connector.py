"""The connection that reads every signal and publishes estimates as JSON."""

import asyncio
from collections.abc import Sequence
from functools import partial

from paho.mqtt.matcher import MQTTMatcher

from softsensor.config.schema import Config
from softsensor.connectors.base import Deliver, Progress, Reading, grouped
from softsensor.connectors.drops import Drop
from softsensor.connectors.mqtt.dial import Reconnecting
from softsensor.connectors.mqtt.filters import has_wildcard, without_overlaps
from softsensor.connectors.mqtt.inbox import Inbox, Reader
from softsensor.connectors.mqtt.limits import Unusable
from softsensor.connectors.mqtt.link import Link, Session
from softsensor.connectors.mqtt.messages import Incoming, Outgoing
from softsensor.connectors.mqtt.payloads import estimate_payload
from softsensor.connectors.mqtt.reader import SignalReader, TopicReader
from softsensor.connectors.mqtt.sparkplug.host import Host
from softsensor.connectors.mqtt.sparkplug.taps import Tap
from softsensor.connectors.mqtt.subscriptions import Subscriptions
from softsensor.connectors.mqtt.topics import estimate_topic, own_topic, routes
from softsensor.connectors.notes import Note, digest
from softsensor.samples import Estimate

_NOT_KEPT = "so what is sent while the daemon is away is lost."


class MqttConnector(Reconnecting):
    def __init__(self, configs: Sequence[Config], deliver: Deliver) -> None:
        super().__init__(str(configs[0].mqtt.url), configs)
        only_unit = configs[0].name if len(configs) == 1 else None
        self.client_id = configs[0].mqtt.client_id or f"softsensor-{only_unit or digest(self.units)}"
        # A connection has one will, so units that share it share their status too.
        self._status_topic = own_topic(only_unit or self.client_id, "status")
        self._ping_filter = own_topic(only_unit or "+", "ping")
        self._pongs = {own_topic(unit, "ping"): own_topic(unit, "pong") for unit in self.units}
        self._outputs = {config.name: (estimate_topic(config), config.estimate_units) for config in configs}

        every = [route for config in configs for route in routes(config)]
        plain = [route for route in every if not route.source.sparkplug]
        by_topic = grouped(plain, lambda route: route.topic)
        self._wide_readers = MQTTMatcher()  # type: ignore[no-untyped-call]
        self._sparkplug = Host([r for r in every if r.source.sparkplug], deliver, self._health)
        signals: list[Tap | SignalReader] = [*self._sparkplug.taps]
        self._by_filter = {topic: TopicReader(own, self._health) for topic, own in by_topic.items()}
        for topic, reader in self._by_filter.items():
            if has_wildcard(topic):  # the others are quicker to look up, and smaller, in a plain table
                self._wide_readers[topic] = reader
            signals += reader.signals
        self._signals = grouped(signals, lambda signal: signal.route.config.name)
        self._inbox = Inbox(deliver, [route for route in plain if route.live and not route.lab], self._health)

        self._filters = self._wanted_filters([*self._inbox.availability.topics, *by_topic])
        self._subscriptions = Subscriptions(self._filters, Note(configs, "mqtt", self.name, self.client_id))

    def resume(self, unit: str, progress: Progress) -> None:
        self._inbox.held.resume(unit, progress)
        for signal in self._signals.get(unit, ()):
            signal.resume(progress)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._sparkplug.watch())
            await super().run()

    def publish(self, unit: str, estimate: Estimate) -> None:
        topic, units = self._outputs[unit]
        if self._link:
            self._link.publish(Outgoing(topic, estimate_payload(estimate, units)))
        else:
            self._health.drop(Drop.NOT_SENT, topic, "the broker is not connected")

    def _session(self) -> Session:
        will = Outgoing(self._status_topic, b"offline", retain=True)
        return Session(
            self.client_id, self._on_message, self._health.drop, persistent=True, will=will, ready=self._inbox.has_room
        )

    async def _serve(self, link: Link) -> None:
        self._link = link  # the backlog comes before the subscriptions are granted, and it makes estimates
        if self._subscriptions.had_session() and not link.terms.resumed:
            detail = "the broker did not keep our session, so what was sent meanwhile is lost. Turn on its persistence"
            self._health.drop(Drop.SESSION_LOST, self.client_id, detail)
            self._inbox.restate(self._inbox.held.missed())
        try:
            granted = await self._subscriptions.renew(link)
            link.publish(Outgoing(self._status_topic, b"online", retain=True))
            granted.pop(self._ping_filter, None)
            self._check_grants(link, granted)
            self._ready(link, granted)
            self._sparkplug.attach(link)
            self._inbox.restate(self._inbox.held.caught_up())
            await link.idle()
        finally:
            self._sparkplug.detach()

    def _failed(self, problem: str, *, trace: bool = False) -> None:
        super()._failed(problem, trace=trace)
        self._inbox.restate(self._inbox.held.disconnected())

    def _check_grants(self, link: Link, granted: dict[str, int | None]) -> None:
        if lowered := [topic for topic, qos in granted.items() if qos == 0 and self._filters[topic]]:
            self._health.notice("backlog", f"the broker grants only QoS 0 for {lowered[0]}, {_NOT_KEPT}")
        elif not link.terms.keeps_session:
            self._health.notice("backlog", f"the broker keeps no sessions, {_NOT_KEPT}")
        else:
            self._health.notice("backlog", "")

    def _wanted_filters(self, topics: list[str]) -> dict[str, int]:
        """One filter for all of a unit's default topics."""
        folders = {own_topic(unit, "in") for unit in self.units}
        wide = [topic for topic in topics if has_wildcard(topic)]
        parents = {topic: topic.rpartition("/")[0] for topic in topics if not has_wildcard(topic)}
        exact = [f"{parent}/+" if parent in folders else topic for topic, parent in parents.items()]
        return without_overlaps(dict.fromkeys([*exact, *wide, self._ping_filter], 1) | self._sparkplug.filters, wide)

    def _readers_of(self, topic: str) -> list[Reader]:
        wide: list[Reader] = [*self._wide_readers.iter_match(topic)]  # type: ignore[no-untyped-call]
        return [self._by_filter[topic], *wide] if topic in self._by_filter and not has_wildcard(topic) else wide

    def _on_message(self, link: Link, message: Incoming) -> None:
        topic = message.topic
        if pong := self._pongs.get(topic):
            # Tells a player that everything before its ping is journalled.
            self._inbox.when_caught_up(partial(link.publish, Outgoing(pong, message.payload[:64])))
            readers: list[Reader] = []
        elif topic in self._inbox.availability.topics:
            self._inbox.restate(self._inbox.held.orphaned(self._inbox.availability.hear(message)))
            readers = [self._by_filter[topic]] if topic in self._by_filter else []  # no wildcard takes it for a value
        elif node := self._sparkplug.reader(topic):
            readers = [node]
        elif not (readers := self._readers_of(topic)):
            self._subscriptions.end_if_stray(link, topic)
            readers = [] if topic.endswith("/ping") else [_unknown_topic]
        self._inbox.receive(link, message, readers)


def _unknown_topic(message: Incoming) -> list[Reading]:
    raise Unusable(Drop.UNKNOWN_TOPIC, "no signal is read from this topic")
