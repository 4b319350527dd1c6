"""Settings for MQTT."""

import re
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, field_validator, model_validator

from softsensor.config.base import ConfigPath, Secret, Section, shorthand
from softsensor.config.jsonpath import compiled_query

DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


def _topic(text: str) -> str:
    if "+" in text or "#" in text:
        raise ValueError("name one topic, without the wildcards + and #.")
    return _filter(text)


def _filter(text: str) -> str:
    if not (0 < len(text) <= 1000 and text.isprintable()):
        raise ValueError("write 1 to 1,000 printable characters.")
    if text.startswith("$share/"):
        raise ValueError("a shared subscription gives each reader only some readings. Leave out $share and the group.")
    *levels, last = text.split("/")
    if any(level != "+" and ("+" in level or "#" in level) for level in [*levels, "" if last == "#" else last]):
        raise ValueError("wildcards stand for whole levels: + for any one, and # at the end for all that follow.")
    return text


def _query(text: str) -> str:
    compiled_query(text)
    return text


def _client_id(text: str) -> str:
    if not re.fullmatch(r"[\w.:-]{1,100}", text, re.ASCII):
        raise ValueError("use up to 100 letters, digits and - _ . :")
    return text


def _sparkplug_address(*forms: str) -> AfterValidator:
    def check(text: str) -> str:
        if "" in text.split("/") or text.count("/") not in [form.count("/") for form in forms]:
            raise ValueError(f"write it as {' or '.join(forms)}.")
        return text

    return AfterValidator(check)


Topic = Annotated[str, AfterValidator(_topic)]


class Mqtt(Section):
    """The broker that signals arrive from and estimates leave to."""

    url: str | None = None
    """The broker, as mqtt://host:port, or mqtts://host:port for TLS. This alone is enough: signals then
    arrive on `softsensor/<name>/in/<signal>`."""
    username: str | None = None
    """The user to log in as."""
    password: Secret | None = None
    """Where that user's password is kept."""
    trust: ConfigPath | None = None
    """PEM file with the authority that signed the broker's certificate, or with the broker's own
    certificate. By default the authorities that the operating system trusts."""
    certificate: ConfigPath | None = None
    """PEM file with our own certificate, for a broker that asks for one."""
    private_key: ConfigPath | None = None
    """PEM file with the key of our certificate, unless that file holds it too."""
    private_key_password: Secret | None = None
    """Where the password of an encrypted key is kept."""
    client_id: Annotated[str, AfterValidator(_client_id)] | None = None
    """The name under which the broker keeps messages while the daemon is away. By default it follows from
    the names of the units that share the connection."""
    estimate_topic: Topic | None = None
    """Where estimates leave. By default `softsensor/<name>/estimate`."""
    status_topic: Annotated[str, AfterValidator(lambda text: text and _topic(text))] | None = None
    """Where `online` and the will `offline` are published, or "" for nowhere. By default `softsensor/<name>/status`."""
    sparkplug: Annotated[Topic, _sparkplug_address("group/node")] | None = None
    """Also publish as this Sparkplug B edge node, written "group/node". The unit is a device of it."""
    request_rebirth: bool = True
    """Whether a Sparkplug node that signals are read from may be asked to send all its values again."""

    @field_validator("url")
    @classmethod
    def _plain_address(cls, url: str | None) -> str | None:
        """Spells every address one way, so that units share a connection. No message repeats the URL."""
        if url is None:
            return None
        if "@" in url:
            raise ValueError("take the login out of the address, and set mqtt.username and mqtt.password.")
        try:
            parts = urlsplit(url.strip())
            host, port = parts.hostname or "", parts.port or DEFAULT_PORTS[parts.scheme]
            extras = parts.path.strip("/") or parts.query or parts.fragment
            valid = parts.scheme in DEFAULT_PORTS and host.encode("idna") and not extras
        except (ValueError, KeyError):
            valid = False
        if not valid:
            raise ValueError("write it as mqtt://host:port, or mqtts://host:port for TLS.")
        return f"{parts.scheme}://{f'[{host}]' if ':' in host else host}:{port}"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.password and not self.username:
            raise ValueError("a password needs a username.")
        if (self.private_key or self.private_key_password) and not self.certificate:
            raise ValueError("a private key needs its certificate.")
        if (self.trust or self.certificate) and self.url and self.url.startswith("mqtt:"):
            raise ValueError("certificates need TLS. Start the url with mqtts://.")
        return self


class MqttAvailability(Section):
    """Where a source says that it lives, and where the broker sends its will when it dies."""

    topic: Topic
    """The topic of that will."""
    value: str = Field("value", min_length=1)
    """The field that tells, if the message is JSON."""
    online: bool | int | str = "online"
    """What it says while the source lives. Anything else means that the source is gone."""


class MqttSource(Section):
    """Where a signal arrives over MQTT. A JSON field may be a dotted path, such as "data.0.temperature"."""

    topic: Annotated[str, AfterValidator(_filter)] | None = None
    """The topic, which several signals may share. It may have the wildcards + and #. By default
    `softsensor/<name>/in/<signal>`."""
    select: Annotated[str, AfterValidator(_query)] | None = None
    """A JSONPath, such as "$.values[?@.id == 'Flow']". Each match is one reading. `value`, `time` and `quality`
    then start at the match, or after "$." at the whole message."""
    value: str = Field("value", min_length=1)
    """The JSON field with the number."""
    time: str = "time"
    """The JSON field with the sampling time. With "" the source's times are ignored, Sparkplug's too."""
    quality: str = "quality"
    """The JSON field with the quality. With "" it is ignored."""
    good_quality: tuple[bool | int | str, ...] | None = Field(None, min_length=1)
    """The codes or words that mean good, such as [3]. Any other is then bad. "" stands for a field that is absent."""
    uncertain_quality: tuple[bool | int | str, ...] = ()
    """The codes or words that mean uncertain."""
    availability: Annotated[MqttAvailability, shorthand("topic")] | None = None
    """The topic of the source's will, or a table. When the source dies, an online signal turns uncertain at once."""
    sparkplug: Annotated[Topic, _sparkplug_address("group/node", "group/node/device")] | None = None
    """Read a Sparkplug B metric of this "group/node" or "group/node/device" instead of a topic."""
    metric: str | None = Field(None, min_length=1)
    """The name of that metric. By default the signal's name. A member of a template is "instance/member"."""

    @model_validator(mode="after")
    def _one_protocol(self) -> Self:
        if self.sparkplug and self.model_fields_set & {"topic", "select", "value", "quality"}:
            raise ValueError("a Sparkplug metric has no topic, select, value or quality field. Name it with metric.")
        if self.sparkplug and self.availability:
            raise ValueError("a Sparkplug node's death is heeded by itself. Remove availability.")
        if not self.quality and (self.good_quality or self.uncertain_quality):
            raise ValueError("quality codes need the field that holds them. Name it with quality.")
        if self.metric and not self.sparkplug:
            raise ValueError('say whose metric this is, such as sparkplug = "group/node".')
        if self.topic and self.topic.startswith("spBv1.0/"):
            raise ValueError('read Sparkplug with { sparkplug = "group/node", metric = "name" }.')
        return self
