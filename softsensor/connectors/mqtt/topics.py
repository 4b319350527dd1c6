"""Which signal travels where."""

from collections.abc import Iterator
from typing import NamedTuple

from softsensor.config.mqtt import MqttSource
from softsensor.config.schema import Config

_DEFAULT_SOURCE = MqttSource()

Key = tuple[str, str]
"""A unit and one of its signals, as a reading begins."""


class Route(NamedTuple):
    """A signal that is read from MQTT."""

    config: Config
    signal: str
    source: MqttSource

    @property
    def key(self) -> Key:
        return self.config.name, self.signal

    @property
    def topic(self) -> str:
        return self.source.topic or own_topic(self.config.name, f"in/{self.signal}")

    @property
    def metric(self) -> str:
        return self.source.metric or self.signal

    @property
    def lab(self) -> bool:
        return self.config.signals[self.signal].lab

    @property
    def only_on_change(self) -> bool:
        return self.config.signals[self.signal].only_on_change

    @property
    def live(self) -> bool:
        """False while a log is played, when neither the wall clock nor a rate limit applies."""
        return self.config.clock == "wall"


def routes(config: Config) -> Iterator[Route]:
    for name, signal in config.signals.items():
        if signal.mqtt or not (signal.opcua and config.opcua.url):
            yield Route(config, name, signal.mqtt or _DEFAULT_SOURCE)


def own_topic(name: str, leaf: str) -> str:
    return f"softsensor/{name}/{leaf}"


def estimate_topic(config: Config) -> str:
    return config.mqtt.estimate_topic or own_topic(config.name, "estimate")
