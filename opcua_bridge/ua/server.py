"""The server: its parts, its connections and its housekeeping."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Coroutine
from typing import Any

from opcua_bridge.config.logins import Logins
from opcua_bridge.config.settings import NO_SECURITY, HostPort, ServerSettings
from opcua_bridge.history.recorder import Recorder
from opcua_bridge.model.errors import cannot_listen
from opcua_bridge.model.plant import Client, Plant
from opcua_bridge.ua import limits
from opcua_bridge.ua.certificate import Identity, load_identity
from opcua_bridge.ua.discovery import Discovery
from opcua_bridge.ua.dispatch import Dispatcher
from opcua_bridge.ua.events import Events
from opcua_bridge.ua.history import History
from opcua_bridge.ua.item import Sources
from opcua_bridge.ua.monitoring import Monitoring
from opcua_bridge.ua.reads import Reads
from opcua_bridge.ua.sampler import Sampler
from opcua_bridge.ua.server_object import server_values
from opcua_bridge.ua.sessions import Sessions
from opcua_bridge.ua.space import AddressSpace
from opcua_bridge.ua.stack.channel import Channel
from opcua_bridge.ua.stack.policies import factories
from opcua_bridge.ua.stack.standard import StandardNodes
from opcua_bridge.ua.status import Refused, Status
from opcua_bridge.ua.subscriptions import Spawn, Subscriptions
from opcua_bridge.ua.trust import TrustList
from opcua_bridge.ua.views import Views
from opcua_bridge.ua.writes import Writes

SWEEP_EVERY = 0.5
TRUST_EVERY = 2.0  # how soon a removed or revoked certificate loses its connection
EXPIRY_EVERY = 86_400.0


class Server:
    def __init__(
        self,
        settings: ServerSettings,
        plant: Plant,
        logins: Logins,
        identity: Identity,
        standard: StandardNodes,
        recorder: Recorder,
        spawn: Spawn,
    ) -> None:
        self.url = ""
        self.policies = factories(settings.security, identity)
        self.channels: dict[Channel, None] = {}
        self.events = Events(identity.uri)
        self._identity = identity
        self._trust = TrustList(settings.state_dir)
        self._loop = asyncio.get_running_loop()
        space = AddressSpace(standard, plant, server_values(plant, identity.uri))
        subscriptions = self.subscriptions = Subscriptions(
            Sources(space, Sampler(spawn), self.events), spawn
        )
        discovery, views = Discovery(settings, identity, logins), Views(space)
        sessions = self.sessions = Sessions(settings, identity, logins, discovery, subscriptions)
        monitoring = Monitoring(subscriptions, space)
        self.writes = Writes(space, self.events, settings.convert_writes)
        services = {
            "FindServers": discovery.find_servers,
            "GetEndpoints": discovery.get_endpoints,
            "CreateSession": sessions.create,
            "ActivateSession": sessions.activate,
            "CloseSession": sessions.close,
            "Browse": views.browse,
            "BrowseNext": views.browse_next,
            "TranslateBrowsePathsToNodeIds": views.translate,
            "RegisterNodes": views.register,
            "UnregisterNodes": views.unregister,
            "Read": Reads(space).read,
            "Write": self.writes.write,
            "HistoryRead": History(space, recorder).read,
            "Call": monitoring.call,
            "CreateMonitoredItems": monitoring.create,
            "ModifyMonitoredItems": monitoring.modify,
            "SetMonitoringMode": monitoring.set_mode,
            "SetTriggering": monitoring.set_triggering,
            "DeleteMonitoredItems": monitoring.delete,
            "CreateSubscription": subscriptions.create,
            "ModifySubscription": subscriptions.modify,
            "SetPublishingMode": subscriptions.set_publishing_mode,
            "Publish": subscriptions.publish,
            "Republish": subscriptions.republish,
            "TransferSubscriptions": subscriptions.transfer,
            "DeleteSubscriptions": subscriptions.delete,
        }
        self.serve = Dispatcher(services, sessions).serve

    async def apply(self, settings: ServerSettings) -> None:
        """The plant or the users have changed."""
        self.writes.convert = settings.convert_writes
        self.sessions.apply_users()
        await self.subscriptions.rebind()

    def clients(self) -> list[Client]:
        return [
            Client(
                session.application or session.name,
                session.channel.peer,
                str(session.user),
                "None" if session.security == NO_SECURITY else "/".join(session.security),
                sum(len(each.items) for each in session.subscriptions.values()),
            )
            for session in self.sessions.by_token.values()
            if session.activated and not session.channel.closed
        ]

    def admit(self, channel: Channel) -> None:
        """When full, the oldest connection that is not logged in gives way, if need be this one."""
        self.channels[channel] = None
        if len(self.channels) > limits.CONNECTIONS:
            in_use = {s.channel for s in self.sessions.by_token.values() if s.activated}
            idle = next(each for each in self.channels if each not in in_use)
            idle.cut(Status.BadTcpServerTooBusy, "the server has too many connections")

    def release(self, channel: Channel) -> None:
        self.channels.pop(channel, None)

    async def check_certificate(self, certificate: bytes) -> None:
        if objection := await asyncio.to_thread(self._trust.objection, certificate):
            raise Refused(Status.BadSecurityChecksFailed, objection)

    async def sweep(self) -> None:
        warn_at = self._loop.time()
        while True:
            now = self._loop.time()
            if now >= warn_at:
                warn_at = now + EXPIRY_EVERY
                self._identity.warn_of_expiry()
            self.sessions.expire(now)
            for channel in list(self.channels):
                if now > channel.expires_at or now - channel.session_at > limits.WITHOUT_SESSION:
                    channel.cut(Status.BadTimeout)
            await asyncio.sleep(SWEEP_EVERY)

    async def review_trust(self) -> None:
        await asyncio.to_thread(self._trust.create)
        while True:
            await asyncio.sleep(TRUST_EVERY)
            sessions = list(self.sessions.by_token.values())
            for certificate in {session.certificate for session in sessions if session.certificate}:
                try:
                    await self.check_certificate(certificate)
                except Refused as refusal:
                    for session in (s for s in sessions if s.certificate == certificate):
                        self.sessions.end(session)
                        session.channel.cut(refusal.status, str(refusal))


@contextlib.asynccontextmanager
async def serve(
    settings: ServerSettings, plant: Plant, logins: Logins, recorder: Recorder, spawn: Spawn
) -> AsyncIterator[Server]:
    """`spawn` runs a task whose failure ends the process."""
    tasks: set[asyncio.Task[None]] = set()

    def own(work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        tasks.add(task := spawn(work))
        task.add_done_callback(tasks.discard)
        return task

    identity, standard = await asyncio.gather(
        asyncio.to_thread(load_identity, settings), StandardNodes.load()
    )
    server = Server(settings, plant, logins, identity, standard, recorder, own)
    try:
        listener = await asyncio.get_running_loop().create_server(
            lambda: Channel(server), *settings.address
        )
    except OSError as error:
        raise cannot_listen(str(settings.address), error, "`endpoint` under `server`") from None
    address = HostPort(settings.address.host, listener.sockets[0].getsockname()[1])
    server.url = f"opc.tcp://{address}{settings.path}"
    plant.state_listeners.append(server.events.station_changed)
    try:
        own(server.sweep())
        if server.policies:
            own(server.review_trust())
        yield server
    finally:
        listener.close()
        waiting = [task for channel in server.channels for task in channel.tasks]
        for channel in list(server.channels):
            channel.cut(Status.BadShutdown)
        for subscription in server.subscriptions.all.values():
            subscription.stop()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, *waiting, return_exceptions=True)
        await server.writes.recorded()
