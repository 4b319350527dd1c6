"""Opening a link, and opening another whenever it is lost."""

import asyncio
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt.client import MQTTv5, MQTTv311
from paho.mqtt.enums import MQTTProtocolVersion

from softsensor.config.schema import Config
from softsensor.connectors.base import Fault
from softsensor.connectors.drops import Drop
from softsensor.connectors.health import Health
from softsensor.connectors.mqtt import problems
from softsensor.connectors.mqtt.link import Link, Session
from softsensor.connectors.mqtt.problems import LinkError
from softsensor.connectors.mqtt.security import load_credentials
from softsensor.errors import ConfigError

CONNECT_TIMEOUT, LOGIN_TIMEOUT = 10.0, 20.0  # s
FIRST_TRIAL, SHORTEST_TRIAL = 10.0, 2.0  # s for an answer to MQTT 5, which some older brokers meet with silence
FIRST_PAUSE, LONGEST_PAUSE = 0.1, 3.0  # s between attempts
_BRIEF_LIFE, _BRIEF_LIVES_OF_A_TWIN = 10.0, 3  # s, and how many


class Dialer:
    """Opens links to a config's broker, with MQTT 5 or else 3.1.1."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._speaks_5, self._trial = False, FIRST_TRIAL

    async def open(self, session: Callable[[], Session]) -> Link:
        """`session` is called for each attempt. The link may lack the will that it asks for. Raises LinkError."""
        link, lacks_will = await self._negotiate(session)
        if lacks_will:  # the refusal may only have passed between two attempts
            await link.close()
            link, _ = await self._negotiate(session)
        return link

    async def _negotiate(self, session: Callable[[], Session]) -> tuple[Link, bool]:
        version, changes, with_will = MQTTv5, dict[str, Any](), True
        while True:
            attempt = session()
            will = attempt.will._replace(**changes) if attempt.will and with_will else None
            try:
                link = await self._open(attempt._replace(will=will), version)
            except LinkError as error:
                if error.try_older_mqtt and version == MQTTv5:
                    version = MQTTv311
                elif will is None or error.try_will is None:
                    raise
                elif will != will._replace(**error.try_will):
                    changes |= error.try_will
                elif version == MQTTv311 and error.try_older_mqtt:  # it hangs up on all, so MQTT 5 was not the cause
                    version, with_will = MQTTv5, False
                else:
                    with_will = False
            else:
                self._speaks_5 |= version == MQTTv5
                return link, not with_will

    async def _open(self, session: Session, version: MQTTProtocolVersion) -> Link:
        address = urlsplit(str(self._config.mqtt.url))
        try:
            credentials = load_credentials(self._config)
            async with asyncio.timeout(CONNECT_TIMEOUT):
                _, link = await asyncio.get_running_loop().create_connection(
                    lambda: Link(session, credentials, version),
                    str(address.hostname),
                    address.port or 0,
                    ssl=credentials.tls,
                )
        except ConfigError as error:
            raise LinkError(str(error)) from None
        except OSError as error:
            raise problems.unreachable(error) from None
        on_trial = version == MQTTv5 and not self._speaks_5
        began = time.monotonic()
        try:
            await link.until(lambda: link.accepted, self._trial if on_trial else LOGIN_TIMEOUT)
        except asyncio.CancelledError:
            link.abort(LinkError("cancelled."))
            raise
        if not link.accepted:
            link.abort(silence := LinkError(problems.SILENT, try_older_mqtt=on_trial))
            raise silence
        self._trial = max(SHORTEST_TRIAL, 3 * (time.monotonic() - began))
        return link


class Reconnecting(ABC):
    """The part of a Connector that keeps a link open. The units have the same settings for the broker."""

    def __init__(self, name: str, configs: Sequence[Config]) -> None:
        self.name = name
        self.units = frozenset(config.name for config in configs)
        self._health = Health(name)
        self.status = self._health.status
        self._dialer = Dialer(configs[0])
        self._link: Link | None = None

    @abstractmethod
    def _session(self) -> Session: ...

    @abstractmethod
    async def _serve(self, link: Link) -> None:
        """Subscribe, call `_ready`, and work until the link is lost."""

    async def run(self) -> None:
        pause, brief_lives = FIRST_PAUSE, 0
        while True:
            began = time.monotonic()
            try:
                await self._connect_and_serve()
            except LinkError as error:
                brief = str(error) == problems.LOST and time.monotonic() - began < _BRIEF_LIFE
                brief_lives = brief_lives + 1 if brief else 0
                self._failed(problems.LOST_AGAIN if brief_lives >= _BRIEF_LIVES_OF_A_TWIN else str(error))
            except Exception as error:
                self._failed(f"internal error ({type(error).__name__}).", trace=True)
            pause = FIRST_PAUSE if time.monotonic() - began > _BRIEF_LIFE else pause
            await asyncio.sleep(pause * random.uniform(0.7, 1))
            pause = min(2 * pause, LONGEST_PAUSE)

    async def _connect_and_serve(self) -> None:
        link = await self._dialer.open(self._session)
        try:
            await self._serve(link)
        finally:
            self._link, self.status.connected = None, False
            if not link.error and (will := link.will):
                link.publish(will)  # after a goodbye the broker need not send it
            await link.close()

    def _ready(self, link: Link, granted: dict[str, int | None], fault: Fault | None = Fault.REFUSED) -> None:
        self._link = link
        refused = ", ".join([topic for topic, qos in granted.items() if qos is None][:3])
        text = f"the broker does not let us read {refused}. Check its access list."
        self._health.notice("read", refused and text, fault)
        self._health.connected("" if link.terms.reports_refusals else " with MQTT 3.1.1, since MQTT 5 failed")

    def _on_answer(self, topic: str, refusal: str) -> None:
        self._health.notice(("write", topic), refusal and problems.not_published(topic, refusal), Fault.REFUSED)
        if refusal:
            self._health.count(Drop.REFUSED)

    def _failed(self, problem: str, *, trace: bool = False) -> None:
        """Each loss of the link, and each failed attempt, ends here."""
        self._health.disconnected(problem, trace=trace)
