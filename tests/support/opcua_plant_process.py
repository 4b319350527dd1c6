"""A plant's OPC UA server that shares no code with softsensor. `opcua_plant.Plant` starts and steers it.

It is as strict as real ones: it takes few nodes per request, and refuses a write that has a timestamp or
a status. Each line on stdin is a port on loopback, for which a copy of the server is forked. That takes its commands
from there as JSON lines, and ends when they do.
"""

import asyncio
import gc
import json
import logging
import os
import signal
import sys
import time
from dataclasses import replace
from datetime import UTC, datetime

import opcua_plant_faults
from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.common.structures104 import new_enum, new_struct, new_struct_field
from asyncua.common.utils import ServiceError
from asyncua.crypto import uacrypto
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server import uaprocessor
from asyncua.server.internal_session import InternalSession
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary
from opcua_plant_history import Historian

NODES_PER_REQUEST = 3
KINDS = {bool: "Boolean", int: "Int32", float: "Double", str: "String"}


def moment(seconds):
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


def decode_strictly(kind, body):
    """Decoding fills in a Good status, so only a request's size shows that it held values alone."""
    size, request = len(body), struct_from_binary(kind, body)
    if kind is ua.WriteParameters:
        bare = [replace(item, Value=ua.DataValue(item.Value.Value, None)) for item in request.NodesToWrite]
        if len(struct_to_binary(ua.WriteParameters(bare))) != size:
            raise ServiceError(ua.StatusCodes.BadWriteNotSupported)
    return request


class PlantServer:
    def __init__(self):
        self.server = Server(user_manager=self)
        self.kinds, self.written, self.skew = {}, [], 0.0
        self.shows_clock, self.historian = True, Historian()

    def get_user(self, iserver, username=None, password=None, certificate=None):
        login = self.settings["login"]
        return User(UserRole.User) if login in (None, [username, password]) else None

    async def start(self, settings):
        server, self.settings = self.server, settings
        server.set_endpoint(self.settings["url"])
        server.disable_clock()
        server.set_attribute_value_callback(
            ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime),
            lambda *_: ua.DataValue(moment(time.time() + self.skew) if self.shows_clock else None),
        )
        await self._secure()
        await self._be_strict()
        self.faults = opcua_plant_faults.install(server)
        server.iserver.history_manager.read_history = self.historian.read_history
        if self.settings["shift"]:  # another vendor's tags, of the same names, take the old index
            decoy = await server.register_namespace("urn:decoy")
            for name in self.settings["decoys"]:
                await server.nodes.objects.add_variable(ua.NodeId(name, decoy), name, -999.0)
        self.index = await server.register_namespace(self.settings["namespace"])
        self.folder = await server.nodes.objects.add_folder(ua.NodeId("Plant", self.index), "Plant")
        for name, tag in self.settings["tags"].items():
            await self.add(name, **tag)
        await server.start()
        await self.recover()

    async def _secure(self):
        if files := self.settings["certificate"]:
            await self.server.load_certificate(files[0])
            await self.server.load_private_key(files[1], format="pem")
            kinds = ua.SecurityPolicyType
            self.server.set_security_policy([kinds.Basic256Sha256_Sign, kinds.Basic256Sha256_SignAndEncrypt])
        else:
            self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])

    async def _be_strict(self):
        for limit in ("MaxNodesPerRead", "MaxNodesPerWrite", "MaxMonitoredItemsPerCall"):
            node = self.server.get_node(getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{limit}"))
            await node.write_value(NODES_PER_REQUEST, ua.VariantType.UInt32)

        def limit(items):
            if len(items) > (self.faults["unstated_limit"] or NODES_PER_REQUEST):
                raise ServiceError(ua.StatusCodes.BadTooManyOperations)

        def before_write(event, _):
            if event.is_external:
                limit(event.request_params.NodesToWrite)
                for item in event.request_params.NodesToWrite:
                    self.written.append([item.NodeId.Identifier, item.Value.Value.Value])

        uaprocessor.struct_from_binary = decode_strictly
        subscribe = self.server.subscribe_server_callback
        subscribe(CallbackType.PreWrite, before_write)
        subscribe(CallbackType.PreRead, lambda event, _: limit(event.request_params.NodesToRead))

        @opcua_plant_faults.wrap(InternalSession, "create_monitored_items")
        def _(original, session, request):
            limit(request.ItemsToCreate)
            return original(session, request)

    async def add(self, name, value, kind=None, writable=False):
        self.kinds[name] = ua.VariantType[kind or KINDS[type(value)]]
        tag = await self.folder.add_variable(
            ua.NodeId(name, self.index), ua.QualifiedName(name, self.index), self._variant(name, value)
        )
        await tag.set_writable(writable)

    async def set(self, name, value, status="Good", source_time="now", server_time=None):
        now = server_time or time.time() + self.skew
        data = ua.DataValue(
            self._variant(name, value),
            StatusCode=ua.StatusCode(status if isinstance(status, int) else getattr(ua.StatusCodes, status)),
            SourceTimestamp=moment(now if source_time == "now" else source_time),
            ServerTimestamp=moment(now),
        )
        await self.server.write_attribute_value(ua.NodeId(name, self.index), data)
        self.historian.note(name, data)

    async def set_many(self, changes):
        for change in changes:
            await self.set(*change)

    async def download(self, program):
        """A number that stays keeps its monitored items, which then tell of the new tag."""
        space, attributes = self.server.iserver.aspace, ua.AttributeIds
        for number, (path, value) in program:
            folder, name = path.split("/")
            node, parent = ua.NodeId(number, self.index), ua.NodeId(number + 10**6, self.index)
            if node not in space:
                await (await self.folder.add_object(parent, folder)).add_variable(node, name, value)
                await self.server.get_node(node).set_writable()
            for each, text in ((parent, folder), (node, name)):
                space[each].attributes[attributes.BrowseName].value = ua.DataValue(ua.QualifiedName(text, self.index))
            await self.server.write_attribute_value(node, ua.DataValue(value))

    async def present_certificate(self, der):
        """In place of its own, for the same key. asyncua could not load one that is not strict DER."""
        own, der = self.server.iserver.certificate, bytes.fromhex(der)
        opcua_plant_faults.wrap(uacrypto, "der_from_x509")(
            lambda original, each: der if each == own else original(each)
        )
        for endpoint in self.server.iserver.endpoints:
            endpoint.ServerCertificate = der

    async def declare(self, name, data_type):
        node = self.server.get_node(ua.NodeId(name, self.index))
        await node.write_attribute(ua.AttributeIds.DataType, ua.DataValue(ua.NodeId(getattr(ua.ObjectIds, data_type))))

    async def add_result(self, name, value):
        """A tag of the server's own type Result. Its value is (amounts, sampling time, remark or None)."""
        if not hasattr(ua, "Result"):
            await self._define_result()
        self.kinds[name] = ua.VariantType.ExtensionObject
        node = ua.NodeId(name, self.index)
        await self.folder.add_variable(node, name, self._variant(name, value), datatype=ua.Result.data_type)

    async def add_encoded(self, name, layout, fields, body):
        """A structure that is given as bytes. Without fields, each (name, type, rank), it is undescribed."""
        described = [
            ua.StructureField(field, DataType=ua.NodeId(getattr(ua.ObjectIds, kind)), ValueRank=rank, IsOptional=False)
            for field, kind, rank in fields
        ]
        data_type, _ = await new_struct(self.server, self.index, f"{name}Type", described, is_union=layout == "Union")
        encoding = (await data_type.read_data_type_definition()).DefaultEncodingId if fields else ua.NodeId(1, 99)
        value = ua.Variant(ua.ExtensionObject(encoding, bytes.fromhex(body)))
        await self.folder.add_variable(ua.NodeId(name, self.index), name, value, datatype=data_type.nodeid)

    async def _define_result(self):
        kinds, field, place = ua.VariantType, new_struct_field, (self.server, self.index)
        state = await new_enum(*place, "Readiness", ["Idle", "Ready"])
        peak, _ = await new_struct(*place, "Peak", [field("Name", kinds.String), field("Amount", kinds.Float)])
        fields = [
            field("Remark", kinds.String, optional=True),
            field("State", state),
            field("Peaks", peak, array=True),
            field("Sampled", kinds.DateTime),
        ]
        await new_struct(*place, "Result", fields)
        await self.server.load_data_type_definitions()

    def _variant(self, name, value):
        if self.kinds[name] == ua.VariantType.ExtensionObject:
            peaks = [ua.Peak("peak", amount) for amount in value[0]]
            return ua.Variant(ua.Result(Remark=value[2], State=1, Peaks=peaks, Sampled=moment(value[1])))
        return ua.Variant(moment(value) if self.kinds[name] == ua.VariantType.DateTime else value, self.kinds[name])

    async def get(self, name):
        return await self.server.get_node(ua.NodeId(name, self.index)).read_value()

    async def writes(self):
        return self.written

    async def sessions(self):
        return len(self.server.iserver._external_sessions)

    async def subscriptions(self):
        return len(self.server.iserver.subscription_service.subscriptions)

    async def stall_subscriptions(self):
        for subscription in self.server.iserver.subscription_service.subscriptions.values():
            await subscription.stop()

    async def set_state(self, state):
        node = self.server.get_node(ua.ObjectIds.Server_ServerStatus_State)
        await node.write_value(ua.ServerState[state], ua.VariantType.Int32)

    async def set_skew(self, seconds, shown):
        self.skew, self.shows_clock = seconds, shown

    async def set_standard(self, name, value):
        node = self.server.get_node(getattr(ua.ObjectIds, name))
        await node.write_value(ua.Variant(value, ua.VariantType.Byte) if "Level" in name else moment(value))

    async def fault(self, **faults):
        self.faults.update(faults)

    async def silence(self, name):
        self.server.iserver.aspace[ua.NodeId(name, self.index)].attributes[
            ua.AttributeIds.Value
        ].datachange_callbacks.clear()

    async def record(self, names):
        self.historian.records |= {name: [] for name in names}

    async def claim_to_record(self, name):
        node = self.server.get_node(ua.NodeId(name, self.index))
        await node.write_attribute(ua.AttributeIds.Historizing, ua.DataValue(True))

    async def forget(self, name, count):
        del self.historian.records[name][-count:]

    async def set_habits(self, habits):
        self.historian.habits = set(habits)

    async def recover(self):
        for session in list(self.server.iserver._external_sessions.values()):
            await session.close_session()
        service = self.server.iserver.subscription_service
        await service.delete_subscriptions(list(service.subscriptions))
        self.faults.update(opcua_plant_faults.NONE)
        self.skew, self.shows_clock, self.historian.habits = 0.0, True, set()
        await self.set_standard("Server_ServiceLevel", 255)
        await self.set_standard("Server_ServerStatus_StartTime", 1e9)


async def obey(plant, port):
    reader, writer = await asyncio.open_connection("127.0.0.1", port, limit=2**24)
    await plant.start(json.loads(await reader.readline()))
    writer.write(b"%d\n" % os.getpid())
    while line := await reader.readline():
        command, arguments = json.loads(line)
        writer.write(json.dumps(await getattr(plant, command)(**arguments)).encode() + b"\n")


def main():
    logging.disable()
    gc.disable()  # halves the time to start
    plant = PlantServer()
    asyncio.run(plant.server.init())
    gc.freeze()
    gc.enable()
    if can_fork := hasattr(os, "fork"):
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that a killed copy is gone at once
    for port in sys.stdin:
        if not (can_fork and os.fork()):
            asyncio.run(obey(plant, int(port)))
            return


if __name__ == "__main__":
    main()
