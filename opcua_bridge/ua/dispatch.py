"""From a request's bytes to its service, and the response back."""

import asyncio
import inspect
import logging
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from asyncua import ua

from opcua_bridge.ua import limits
from opcua_bridge.ua.session import Call
from opcua_bridge.ua.sessions import Sessions
from opcua_bridge.ua.stack import encoding
from opcua_bridge.ua.stack.channel import Channel
from opcua_bridge.ua.stack.decoding import RequestReader
from opcua_bridge.ua.status import Refused, Status

log = logging.getLogger(__name__)

# A service returns its response; or something to await for it, while the connection's further
# requests go on; or None, if it answers by itself later.
Service = Callable[[Call], Awaitable[Any]]

_SESSIONLESS = ("GetEndpoints", "FindServers", "CreateSession", "ActivateSession", "CloseSession")


class Dispatcher:
    def __init__(self, services: Mapping[str, Service], sessions: Sessions) -> None:
        self._sessions = sessions
        self._services = {
            ua.NodeId(getattr(ua.ObjectIds, f"{name}Request_Encoding_DefaultBinary")): (
                name,
                service,
            )
            for name, service in services.items()
        }

    async def serve(self, channel: Channel, request_id: int, body: bytes, at: float) -> None:
        reader = RequestReader(body)
        call = Call(channel, request_id, reader.header, at)
        await _guarded(call, self._start(call, reader, len(body)))

    async def _start(self, call: Call, reader: RequestReader, size: int) -> None:
        if reader.type_id not in self._services:  # among them all that would change the nodes
            raise Refused(Status.BadServiceUnsupported)
        name, service = self._services[reader.type_id]
        if name not in _SESSIONLESS:
            call.session = self._sessions.of(call)
            call.held_up = call.session.transit.delay(call.header.Timestamp, call.arrived_at)
        elif size > limits.SESSIONLESS_BYTES:
            raise Refused(Status.BadRequestTooLarge)
        call.parameters = await reader.parameters(getattr(ua, f"{name}Request"))
        response = await service(call)
        if inspect.isawaitable(response):
            _later(call, asyncio.ensure_future(response), size)
        elif response is not None:
            await _respond(call, response)


def _later(call: Call, pending: asyncio.Future[Any], size: int) -> None:
    async def finish() -> None:
        await _respond(call, await pending)

    def forget(task: asyncio.Task[None]) -> None:
        pending.cancel()  # also if the task was cancelled before it began
        answering.close()
        call.channel.tasks.discard(task)
        call.channel.hold(-size)

    answering = finish()
    task = asyncio.create_task(_guarded(call, answering))
    call.channel.tasks.add(task)
    call.channel.hold(size)
    task.add_done_callback(forget)


async def _respond(call: Call, response: Any) -> None:
    response.ResponseHeader.RequestHandle = call.header.RequestHandle
    call.channel.send(call.request_id, await encoding.response(response, call.most_bytes))


async def _guarded(call: Call, work: Awaitable[None]) -> None:
    try:
        await work
    except Refused as refusal:
        call.fail(refusal.status)
    except Exception:
        log.exception("A request from %s failed", call.channel.peer)
        call.fail(Status.BadInternalError)
