"""What real servers do wrong, for the server of `opcua_plant_process`. `Plant.fault` sets them, by name."""

import asyncio
from dataclasses import replace

from asyncua import ua
from asyncua.common.callback import CallbackType
from asyncua.common.utils import ServiceError
from asyncua.server.internal_session import InternalSession
from asyncua.server.internal_subscription import InternalSubscription
from asyncua.server.uaprocessor import UaProcessor

NONE = {
    "lose_response": None,  # the next one with news is lost: "kept" for Republish, or "forgotten"
    "missing": [],  # tags that can be neither read nor subscribed to, as while a PLC loads its program
    "unstated_limit": None,  # nodes in one request, below what the server says
    "no_items_left": {},  # by tag: "item" if only its own item is refused, else the whole "request"
    "certificate_refusal": None,  # ("channel" or "session", status)
    "keep_alive_count": None,  # whatever the client asks for
    "session_takes": 0,  # seconds
    "slow_writes": {},  # seconds by tag; the session's other requests wait meanwhile
    "write_answers": {},  # a status by tag
    "crowded_folders": {},  # by folder: "unpaged" if it can still be listed in one answer, else "unlistable"
    "largest_answer": None,  # in elements of an array
    "unsecured_discovery_at": None,  # the only path that allows it
    "sessions_at": None,  # the only path that allows them
    "issuers": None,  # DER in hex, sent behind the server's certificate
}


def wrap(owner, name):
    """Replaces a method with a function that is given the original first."""

    def replace_with(function):
        original = getattr(owner, name)
        setattr(owner, name, lambda *arguments, **keys: function(original, *arguments, **keys))

    return replace_with


def install(server):
    """Returns the table of faults."""
    faults = dict(NONE)
    _in_subscriptions(server, faults)
    _in_reads(faults)
    _in_writes(server, faults)
    _in_browsing(server, faults)
    _in_connecting(server, faults)
    return faults


def _in_subscriptions(server, faults):
    @wrap(InternalSubscription, "_pop_publish_result")
    def _(original, subscription):
        result = original(subscription)
        if faults["lose_response"] and result.NotificationMessage.NotificationData:
            if faults["lose_response"] == "forgotten":
                subscription._not_acknowledged_results.clear()
            faults["lose_response"] = None
            return original(subscription)
        return result

    @wrap(server.iserver.subscription_service, "_clamp_keep_alive_count")
    def _(original, requested):
        return faults["keep_alive_count"] or original(requested)


def _in_reads(faults):
    def hide(items):
        for item in items:
            if item.NodeId.Identifier in faults["missing"]:
                item.NodeId = ua.NodeId("no such tag", item.NodeId.NamespaceIndex)

    @wrap(InternalSession, "read")
    def _(original, session, request):
        hide(request.NodesToRead)
        return original(session, request)

    @wrap(InternalSession, "create_monitored_items")
    async def _(original, session, request):
        refusals = [faults["no_items_left"].get(item.ItemToMonitor.NodeId.Identifier) for item in request.ItemsToCreate]
        if "request" in refusals:
            raise ServiceError(ua.StatusCodes.BadTooManyMonitoredItems)
        request.ItemsToCreate = [item for item, no in zip(request.ItemsToCreate, refusals, strict=True) if not no]
        hide(item.ItemToMonitor for item in request.ItemsToCreate)
        results = iter(await original(session, request))
        refused = ua.MonitoredItemCreateResult(ua.StatusCode(ua.StatusCodes.BadTooManyMonitoredItems))
        return [refused if no else next(results) for no in refusals]


def _in_writes(server, faults):
    @wrap(InternalSession, "write")
    async def _(original, session, request):
        names = [item.NodeId.Identifier for item in request.NodesToWrite]
        await asyncio.sleep(max(faults["slow_writes"].get(name, 0) for name in names))
        results = await original(session, request)
        answers = [faults["write_answers"].get(name) for name in names]
        return [
            ua.StatusCode(getattr(ua.StatusCodes, answer)) if answer else result
            for answer, result in zip(answers, results, strict=True)
        ]


def _in_browsing(server, faults):
    @wrap(InternalSession, "browse")
    async def _(original, session, request):
        fault = faults["crowded_folders"].get(request.NodesToBrowse[0].NodeId.Identifier)
        if fault == "unlistable" or (fault and request.RequestedMaxReferencesPerNode):
            return [ua.BrowseResult(ua.StatusCode(ua.StatusCodes.BadNoContinuationPoints))]
        return await original(session, request)

    def after_read(event, _):
        sizes = [len(data.Value.Value) for data in event.response_params if isinstance(data.Value.Value, list)]
        if faults["largest_answer"] and max(sizes, default=0) > faults["largest_answer"]:
            raise ServiceError(ua.StatusCodes.BadResponseTooLarge)

    server.subscribe_server_callback(CallbackType.PostRead, after_read)


def _in_connecting(server, faults):
    @wrap(InternalSession, "create_session")
    async def _(original, session, request, **keys):
        await asyncio.sleep(faults["session_takes"])
        if faults["certificate_refusal"]:
            raise ServiceError(getattr(ua.StatusCodes, faults["certificate_refusal"][1]))
        if faults["sessions_at"] and not request.EndpointUrl.endswith(faults["sessions_at"]):
            raise ServiceError(ua.StatusCodes.BadServiceUnsupported)
        return await original(session, request, **keys)

    @wrap(UaProcessor, "process")
    async def _(original, processor, header, body):
        if header.MessageType == ua.MessageType.Hello:
            processor.path = ua.ua_binary.struct_from_binary(ua.Hello, body.copy()).EndpointUrl
        opening, allowed = header.MessageType == ua.MessageType.SecureOpen, faults["unsecured_discovery_at"]
        unsecured = opening and b"SecurityPolicy#None" in bytes(body.copy())
        at, status = faults["certificate_refusal"] or (None, None)
        if unsecured and allowed and not processor.path.endswith(allowed):
            status = "BadSecurityPolicyRejected"
        elif unsecured or not opening or at != "channel":
            status = None
        if status:
            refusal = ua.ErrorMessage(ua.StatusCode(getattr(ua.StatusCodes, status)), "")
            processor._transport.write(ua.ua_binary.uatcp_to_binary(ua.MessageType.Error, refusal))
            return False
        return await original(processor, header, body)

    @wrap(server.iserver, "get_endpoints")
    async def _(original, *arguments, **keys):
        issuers = bytes.fromhex(faults["issuers"] or "")
        return [
            replace(
                each,
                EndpointUrl=f"opc.tcp://name-within-the-plant:4840{faults['sessions_at'] or ''}",
                ServerCertificate=(each.ServerCertificate or b"") + issuers or None,
            )
            for each in await original(*arguments, **keys)
        ]
