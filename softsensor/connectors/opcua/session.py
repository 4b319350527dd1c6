"""One session with a server. It is never repaired: after any failure a new one is opened."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import TypeVar

from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.node import Node
from asyncua.common.ua_utils import data_type_to_variant_type
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.uaerrors._base import UaError

from softsensor.connectors.opcua.addresses import Address
from softsensor.connectors.opcua.discovery import find_route
from softsensor.connectors.opcua.login import Login, ServerError
from softsensor.connectors.opcua.tasks import heed_cancellation
from softsensor.connectors.opcua.values import content

T = TypeVar("T")

CLOSE_TIMEOUT = 1.0
SESSION_TIMEOUTS = 3
"""In request timeouts. Small servers allow few sessions, so one that we abandon must soon expire."""
SHORTEST_SESSION = 20.0
MAX_NODES_PER_REQUEST = 500
HEALTHY = 200
"""The lowest ServiceLevel of a sound server. At 1 it has no data, and at 0 it is under maintenance."""
MAX_MESSAGE_BYTES = 16 * 2**20

_LIMITS = {
    "read": ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
    "monitor": ObjectIds.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall,
}


def standard_node(number: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(number))


class Session:
    """Requests that keep to the server's operation limits and to its current namespaces."""

    def __init__(self, client: Client, timeout: float) -> None:
        self.services = client.uaclient
        self.timeout = timeout
        self.namespaces: list[str] = []
        self.skew: float | None = None
        self.service_level = HEALTHY
        self._limits = dict.fromkeys(_LIMITS, 1)

    async def learn_limits(self) -> None:
        for operation, data in zip(_LIMITS, await self.read([*map(standard_node, _LIMITS.values())]), strict=True):
            limit = content(data)
            stated = limit if isinstance(limit, int) and limit > 0 else MAX_NODES_PER_REQUEST
            self._limits[operation] = min(stated, MAX_NODES_PER_REQUEST)

    async def check(self) -> None:
        """Proves that the server is running, and refreshes `namespaces`, `skew` and `service_level`."""
        numbers = (
            ObjectIds.Server_ServerStatus_State,
            ObjectIds.Server_ServerStatus_CurrentTime,
            ObjectIds.Server_NamespaceArray,
            ObjectIds.Server_ServiceLevel,
        )
        asked = time.time()
        state, clock, namespaces, level = map(content, await self.read([*map(standard_node, numbers)]))
        answered = time.time()
        if isinstance(state, int) and state not in (ua.ServerState.Running, ua.ServerState.Test):
            raise ServerError("the server says that it is not running. Check its state.")
        if isinstance(clock, datetime) and (self.skew is None or 0 <= answered - asked < 1):
            self.skew = clock.timestamp() - (asked + answered) / 2
        if isinstance(namespaces, list):
            if namespaces[: len(self.namespaces)] != self.namespaces:
                raise ServerError("the server renumbered its namespaces.")
            self.namespaces = namespaces
        self.service_level = level if isinstance(level, int) else HEALTHY

    def resolve(self, addresses: Sequence[Address]) -> dict[Address, ua.NodeId]:
        """Those of `addresses` whose namespace the server has."""
        return {each: node for each in addresses if (node := each.resolve(self.namespaces)) is not None}

    def batches(self, operation: str, items: Sequence[T]) -> Iterator[list[T]]:
        size = self._limits[operation]
        return (list(items[start : start + size]) for start in range(0, len(items), size))

    async def read(
        self, nodes: Sequence[ua.NodeId], attribute: AttributeIds = AttributeIds.Value, elements: str | None = None
    ) -> list[ua.DataValue]:
        """Values with their status and both timestamps, whatever their quality."""
        results = []
        for batch in self.batches("read", [ua.ReadValueId(node, attribute, elements) for node in nodes]):
            request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both, NodesToRead=batch)
            results += await self.services.read(request)
        return results

    async def built_in_type(self, data_type: ua.NodeId) -> ua.VariantType:
        """The type on the wire of a data type, which may be a vendor's own, such as REAL."""
        try:
            return await data_type_to_variant_type(Node(self.services.session, data_type))
        except (UaError, ValueError):
            return ua.VariantType.Null

    async def write(self, values: Mapping[Address, ua.Variant]) -> list[ua.StatusCode]:
        """Writes values alone: many servers refuse one that comes with a status or a timestamp."""
        items = [
            ua.WriteValue(
                address.resolve(self.namespaces) or ua.NodeId(),
                AttributeIds.Value,
                address.part.strip("[]") or None,
                ua.DataValue(ua.Variant([value.Value], value.VariantType) if address.part else value, StatusCode=None),
            )
            for address, value in values.items()
        ]
        results = []
        for batch in self.batches("write", items):
            results += await self.services.write(ua.WriteParameters(batch))
        return results


Opener = Callable[[], contextlib.AbstractAsyncContextManager[Session]]


@contextlib.asynccontextmanager
async def open_session(login: Login, url: str, timeout: float) -> AsyncIterator[Session]:
    client = await login.client(await find_route(login, url, timeout), timeout)
    client.session_timeout = round(max(SESSION_TIMEOUTS * timeout, SHORTEST_SESSION) * 1000)
    client.max_messagesize = MAX_MESSAGE_BYTES
    try:
        await login.log_in(client)
        session = Session(client, timeout)
        await session.learn_limits()
        await session.check()
        heed_cancellation()
        yield session
    finally:
        await _close(client)


async def _close(client: Client) -> None:
    protocol = client.uaclient.protocol
    try:
        async with asyncio.timeout(CLOSE_TIMEOUT):
            await client.disconnect()
    except (TimeoutError, asyncio.CancelledError):  # asyncua can turn a timeout into a cancellation of its own kind
        heed_cancellation()
    finally:
        if protocol is not None:  # asyncua leaves the socket open if it already counts as disconnected
            protocol.disconnect_socket()
