"""Stands before a broker, and gives it the habits of others."""

import asyncio
from contextlib import asynccontextmanager, closing, suppress

from softsensor.connectors.mqtt.wire import Packets

CONNECT, SUBSCRIBE = 1, 8


class HangUp(Exception):
    """Its argument, if it has one, is sent first."""


def is_mqtt_5(connect):
    return b"MQTT\x05" in connect


def has_will(connect):
    return bool(connect[connect.index(b"MQTT") + 5] & 4)


async def only_mqtt_3(kind, packet):
    if kind == CONNECT and is_mqtt_5(packet):
        raise HangUp(b"\x20\x02\x00\x01")


@asynccontextmanager
async def relay(broker, check):
    """Yields a URL. `check(kind, packet)` is awaited for each packet of a client, and may raise HangUp."""

    async def copy(reader, writer):
        with closing(writer), suppress(ConnectionError):
            while data := await reader.read(1 << 16):
                writer.write(data)

    async def serve(reader, writer):
        answers, onward = await asyncio.open_connection("127.0.0.1", broker.port)
        back, packets = asyncio.create_task(copy(answers, writer)), Packets()
        with closing(onward), suppress(ConnectionError):
            try:
                while data := await reader.read(1 << 16):
                    for packet in packets.split(data):
                        await check(packet[0] >> 4, packet)
                        onward.write(packet)
            except HangUp as refusal:
                writer.writelines(refusal.args)
        await back

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
