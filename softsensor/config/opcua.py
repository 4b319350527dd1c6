"""Settings for OPC UA."""

from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from softsensor.config.base import ConfigPath, Name, PositiveDuration, Secret, Section

DEFAULT_PORT = 4840


def _server_url(text: str, example: str) -> str:
    """The URL with its port spelt out. No error repeats `text`, which may hold a password."""
    if "@" in text:
        raise ValueError("an address must not hold credentials. Use opcua.username and opcua.password.")
    try:
        url = urlsplit(text.strip())
        if url.scheme == "opc.tcp" and url.hostname and url.hostname.encode("idna") and url.port != 0:
            netloc = url.netloc if url.port else f"{url.netloc.rstrip(':')}:{DEFAULT_PORT}"
            return url._replace(netloc=netloc).geturl()
    except ValueError:
        pass
    raise ValueError(f'not the address of an OPC UA server. Write one like "{example}".')


class Credentials(Section):
    """The certificates of one end of a connection."""

    certificate: ConfigPath | None = None
    """Our own certificate, as DER or PEM. `softsensor certificate` makes one."""
    private_key: ConfigPath | None = None
    """The key of that certificate."""
    trust: ConfigPath | None = None
    """The other side's certificate, or that of the authority that issued it, or a folder of such files.
    No other is accepted."""

    @model_validator(mode="after")
    def _all_or_none(self) -> Self:
        missing = [key for key in Credentials.model_fields if getattr(self, key) is None]
        if 0 < len(missing) < len(Credentials.model_fields):
            raise ValueError(f"security also needs {' and '.join(missing)}. See `softsensor certificate --help`.")
        return self


class OpcuaServer(Credentials):
    """The built-in, read-only server. With a certificate it admits trusted clients only, encrypted."""

    listen: str = f"127.0.0.1:{DEFAULT_PORT}"
    """Address to serve on, as host:port."""

    @property
    def url(self) -> str:
        return f"opc.tcp://{self.listen}"

    @field_validator("listen")
    @classmethod
    def _host_and_port(cls, listen: str) -> str:
        url = _server_url(f"opc.tcp://{listen.removeprefix('opc.tcp://')}", f"127.0.0.1:{DEFAULT_PORT}")
        return urlsplit(url).netloc


class OpcuaConnection(Credentials):
    """A server of the plant, and how to reach it."""

    url: str | None = None
    """The plant's server, as opc.tcp://host:port."""
    standby_url: str | None = None
    """The other server of a redundant pair, which has the same tags and takes over when this one fails."""
    security: Literal["none", "sign", "sign-and-encrypt"] | None = None
    """How messages are protected. By default "sign-and-encrypt" if there is a certificate, else "none"."""
    username: str | None = Field(None, min_length=1)
    """The user to log in as. Without one the login is anonymous."""
    password: Secret | None = None
    """Where that user's password is kept."""
    poll: PositiveDuration | None = Field(None, ge=0.01)
    """Read the tags this often instead of subscribing to them. The data clock always subscribes."""
    timeout: PositiveDuration = Field(10.0, ge=0.1, le=600)
    """How long the server may take to answer, or to open a session."""
    history: bool = True
    """Whether an outage is filled from the server's history, where it keeps one."""
    service_level: bool | None = None
    """Whether a server whose ServiceLevel is 0 or 1 counts as down. By default it does, except for a single server
    that has only ever said 0, since simple ones never set it. With a `state_dir` that is remembered across restarts."""

    @property
    def urls(self) -> list[str]:
        return [url for url in (self.url, self.standby_url) if url]

    @property
    def mode(self) -> str:
        """`security`, with its default filled in."""
        return self.security or ("sign-and-encrypt" if self.certificate else "none")

    @field_validator("url", "standby_url")
    @classmethod
    def _plain_url(cls, url: str | None) -> str | None:
        return None if url is None else _server_url(url, f"opc.tcp://plc:{DEFAULT_PORT}")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.standby_url and self.url in (None, self.standby_url):
            raise ValueError("standby_url is the second server of a pair. Give the first as url.")
        if self.mode != "none" and self.certificate is None:
            raise ValueError("security needs certificate, private_key and trust. See `softsensor certificate --help`.")
        if self.password is not None and self.username is None:
            raise ValueError("a password needs a username.")
        if self.password is not None and self.security is None and self.certificate is None:
            raise ValueError(
                "without certificates, others on the network can get the password. Set certificate, "
                'private_key and trust, or accept that with security = "none".'
            )
        return self


class Opcua(OpcuaConnection):
    """The plant's OPC UA servers, and our own."""

    connections: dict[Name, OpcuaConnection] = {}
    """Further servers, such as an analyser's, by name. Each has its own settings and inherits none."""
    server: OpcuaServer | None = None
    """Offers the estimates on a server of our own. An empty table turns it on."""

    @property
    def used(self) -> bool:
        return self.url is not None or self.server is not None

    @property
    def by_name(self) -> dict[str | None, OpcuaConnection]:
        """Every connection. The one that this table itself describes has no name."""
        main = OpcuaConnection.model_construct(**{key: getattr(self, key) for key in OpcuaConnection.model_fields})
        return {None: main} | dict(self.connections.items())

    @model_validator(mode="after")
    def _all_have_addresses(self) -> Self:
        if self.connections and self.url is None:
            raise ValueError("connections holds further servers. Give the first as opcua.url.")
        if name := next((name for name, each in self.connections.items() if each.url is None), None):
            raise ValueError(f"connections.{name} needs its url.")
        return self


def table_of(connection: str | None) -> str:
    """Where a connection's keys stand in the config."""
    return f"opcua.connections.{connection}" if connection else "opcua"
