"""The OPC UA server: it wires the parts together, holds the connections and does the housekeeping.

`serve` runs one. A request passes from its `Channel` to the `Dispatcher`, and on to its service.
"""

import asyncio
import contextlib
import hashlib
import itertools
from collections.abc import AsyncIterator, Coroutine
from typing import Any

from opcua_bridge.access.logins import Logins
from opcua_bridge.config.settings import HostPort, ServerSettings
from opcua_bridge.history.recorder import Recorder
from opcua_bridge.model.errors import cannot_listen
from opcua_bridge.model.plant import Client, Plant
from opcua_bridge.system.loop import Spawn, watch_listener
from opcua_bridge.ua import limits
from opcua_bridge.ua.audit import Audit, SessionEnd
from opcua_bridge.ua.diagnostics import Diagnostics
from opcua_bridge.ua.dispatch import Dispatcher, Service
from opcua_bridge.ua.monitoring.events import EventBus
from opcua_bridge.ua.monitoring.item import Sources
from opcua_bridge.ua.monitoring.model_changes import ModelSnapshot, change_events
from opcua_bridge.ua.monitoring.pool import Pool
from opcua_bridge.ua.monitoring.sampler import Sampler
from opcua_bridge.ua.roster import Roster
from opcua_bridge.ua.security.certificate import Identity, load_identity, save_if_missing
from opcua_bridge.ua.security.refusals import RefusedClients
from opcua_bridge.ua.security.tokens import Tokens
from opcua_bridge.ua.security.trust import TrustList
from opcua_bridge.ua.services.attribute.history_read import HistoryReadService
from opcua_bridge.ua.services.attribute.read import ReadService
from opcua_bridge.ua.services.attribute.write import WriteService
from opcua_bridge.ua.services.discovery import Discovery
from opcua_bridge.ua.services.method import MethodService
from opcua_bridge.ua.services.monitored_item import MonitoredItemServices
from opcua_bridge.ua.services.session import SessionServices
from opcua_bridge.ua.services.subscription import SubscriptionServices
from opcua_bridge.ua.services.view import ViewServices
from opcua_bridge.ua.session import Session
from opcua_bridge.ua.space.address_space import AddressSpace
from opcua_bridge.ua.space.server_object import namespaces, server_values
from opcua_bridge.ua.stack.channel import Channel
from opcua_bridge.ua.stack.policies import factories, security_name
from opcua_bridge.ua.stack.standard import standard_nodes
from opcua_bridge.ua.status import Refused, Status

# These are seconds.
SWEEP_EVERY = 0.5
REVIEW_TRUST_EVERY = 2.0  # A removed or revoked certificate loses its connection this soon.
WARN_OF_EXPIRY_EVERY = 86_400.0


class Server:
    def __init__(
        self,
        *,
        settings: ServerSettings,
        plant: Plant,
        logins: Logins,
        identity: Identity,
        recorder: Recorder,
        spawn: Spawn,
    ) -> None:
        self.url = ""  # It is set once the port is known.
        self.policies = factories(
            settings.security, identity.certificate, identity.issuers, identity.key
        )
        self.thumbprint = hashlib.sha1(identity.der, usedforsecurity=False).digest()
        self.channels: dict[Channel, None] = {}  # The oldest comes first.
        self.events = EventBus()
        self.refused_clients = RefusedClients()
        self._identity = identity
        self._settings = settings
        self._spawn = spawn
        self._trust = TrustList(settings.state_dir)
        self._loop = asyncio.get_running_loop()
        self._model = ModelSnapshot.of(plant)
        self.audit = Audit(self.events, identity.uri, recorder.keep)
        self._space = AddressSpace(plant)
        self.pool = Pool(Sources(self._space, Sampler(spawn), self.events), spawn)
        self.roster = Roster(self.pool, self.audit)
        self._fill_server_object(plant)
        self.writes = WriteService(self._space, self.audit, settings.convert_writes)
        services = self._services(settings, Tokens(logins, identity), recorder)
        self.serve = Dispatcher(services, self.roster, self.audit).serve

    def _fill_server_object(self, plant: Plant) -> None:
        diagnostics = Diagnostics(self.roster, self.pool, self.audit)
        namespace_objects = namespaces()
        self._space.values = server_values(plant, self._identity.uri) | diagnostics.values()
        self._space.instances = lambda: itertools.chain(namespace_objects, diagnostics.instances())

    def _services(
        self, settings: ServerSettings, tokens: Tokens, recorder: Recorder
    ) -> dict[str, Service]:
        """Return every service that the server offers, by its name in the specification."""
        discovery = Discovery(settings, self._identity, tokens)
        sessions = SessionServices(
            settings=settings,
            identity=self._identity,
            tokens=tokens,
            roster=self.roster,
            pool=self.pool,
            audit=self.audit,
        )
        views = ViewServices(self._space)
        items = MonitoredItemServices(self.pool)
        subscriptions = SubscriptionServices(self.pool)
        return {
            "FindServers": discovery.find_servers,
            "GetEndpoints": discovery.get_endpoints,
            "CreateSession": sessions.create,
            "ActivateSession": sessions.activate,
            "CloseSession": sessions.close,
            "Cancel": sessions.cancel,
            "Browse": views.browse,
            "BrowseNext": views.browse_next,
            "TranslateBrowsePathsToNodeIds": views.translate,
            "RegisterNodes": views.register,
            "UnregisterNodes": views.unregister,
            "Read": ReadService(self._space).read,
            "Write": self.writes.write,
            "HistoryRead": HistoryReadService(self._space, recorder, self._identity.uri).read,
            "Call": MethodService(self.pool, self.audit).call,
            "CreateMonitoredItems": items.create,
            "ModifyMonitoredItems": items.modify,
            "SetMonitoringMode": items.set_mode,
            "SetTriggering": items.set_triggering,
            "DeleteMonitoredItems": items.delete,
            "CreateSubscription": subscriptions.create,
            "ModifySubscription": subscriptions.modify,
            "SetPublishingMode": subscriptions.set_publishing_mode,
            "Publish": subscriptions.publish,
            "Republish": subscriptions.republish,
            "TransferSubscriptions": subscriptions.transfer,
            "DeleteSubscriptions": subscriptions.delete,
        }

    async def apply(self, settings: ServerSettings) -> None:
        """Catch up with a reload that has changed the plant or the users, and tell the clients."""
        self.writes.convert = settings.convert_writes
        self.roster.apply_users()
        await self.pool.rebind()
        old_model = self._model
        self._model = ModelSnapshot.of(self._space.plant)
        events = await asyncio.to_thread(change_events, old_model, self._model)
        for event in events:
            self.events.fire(event)

    def save_identity_again(self) -> None:
        """After state_dir has been deleted, keep the certificate that clients have trusted."""
        self._spawn(asyncio.to_thread(save_if_missing, self._identity, self._settings))

    def clients(self) -> list[Client]:
        """Describe the clients that are connected and logged in, for the status page."""
        return [
            self._describe(session)
            for session in self.roster.by_token.values()
            if session.activated and not session.channel.closed
        ]

    def _describe(self, session: Session) -> Client:
        subscriptions = self.pool.publish_queue(session).subscriptions.values()
        return Client(
            application=session.client.ApplicationName.Text or session.name,
            address=session.channel.peer,
            user=str(session.user_at_login),
            security=security_name(session.security),
            items=sum(len(each.group.items) for each in subscriptions),
        )

    def admit(self, channel: Channel) -> None:
        """Take a new connection. At the limit, cut the oldest that is not logged in.

        That is the new one itself, if all others are logged in.
        """
        self.channels[channel] = None
        if len(self.channels) > limits.CONNECTIONS:
            sessions = self.roster.by_token.values()
            logged_in = {session.channel for session in sessions if session.activated}
            oldest_idle = next(each for each in self.channels if each not in logged_in)
            oldest_idle.cut(Status.BadTcpServerTooBusy, "the server has too many connections")

    def release(self, channel: Channel) -> None:
        self.channels.pop(channel, None)

    async def check_certificate(self, channel: Channel) -> None:
        """Refuse a channel whose client's certificate is not trusted."""
        try:
            objection = await asyncio.to_thread(self._trust.objection, *channel.chain)
        except OSError as error:
            objection = f"the trusted certificates cannot be read ({error.strerror})"
        self.refused_clients.note(channel.chain[0], channel.peer, objection)
        if objection:
            refusal = Refused(Status.BadSecurityChecksFailed, objection)
            self.audit.certificate_refused(channel, refusal)
            raise refusal

    async def sweep(self) -> None:
        """Keep ending the sessions and channels that have timed out, until cancelled."""
        next_warning = self._loop.time()
        while True:
            now = self._loop.time()
            if now >= next_warning:
                next_warning = now + WARN_OF_EXPIRY_EVERY
                self._identity.warn_of_expiry()
            self.roster.expire(now)
            for channel in list(self.channels):
                is_unused = now - channel.had_session_at > limits.WITHOUT_SESSION
                if now > channel.expires_at or is_unused:
                    channel.cut(Status.BadTimeout)
            await asyncio.sleep(SWEEP_EVERY)

    async def review_trust(self) -> None:
        """Keep ending the sessions whose certificates are no longer trusted, until cancelled."""
        await asyncio.to_thread(self._trust.create)
        while True:
            await asyncio.sleep(REVIEW_TRUST_EVERY)
            for chain, sessions in self._sessions_by_chain().items():
                try:
                    objection = await asyncio.to_thread(self._trust.objection, *chain)
                except OSError:
                    continue  # A fault of the disk ends no session.
                if not objection:
                    continue
                for session in sessions:
                    self.roster.end(session, SessionEnd.Terminated, objection)
                    session.channel.cut(Status.BadSecurityChecksFailed, objection)

    def _sessions_by_chain(self) -> dict[tuple[bytes, ...], list[Session]]:
        by_chain: dict[tuple[bytes, ...], list[Session]] = {}
        for session in self.roster.by_token.values():
            if session.chain:
                by_chain.setdefault(session.chain, []).append(session)
        return by_chain

    async def shut_down(self, background_tasks: set[asyncio.Task[None]]) -> None:
        """Cut every connection, stop all work, and wait until each write has been recorded."""
        unfinished_requests = [task for channel in self.channels for task in channel.tasks]
        for channel in list(self.channels):
            channel.cut(Status.BadShutdown)
        for subscription in self.pool.subscriptions.values():
            subscription.stop()
        for task in background_tasks:
            task.cancel()
        await asyncio.gather(*background_tasks, *unfinished_requests, return_exceptions=True)
        await self.writes.recorded()


@contextlib.asynccontextmanager
async def serve(
    settings: ServerSettings, plant: Plant, logins: Logins, recorder: Recorder, spawn: Spawn
) -> AsyncIterator[Server]:
    """Run a server for the length of a `with` block, which is given it once it listens."""
    background_tasks: set[asyncio.Task[None]] = set()

    def spawn_until_shutdown(work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = spawn(work)
        background_tasks.add(task)
        task.add_done_callback(background_tasks.discard)
        return task

    # Making a key takes about as long as loading the standard nodes, so the two run side by side.
    loading_identity = asyncio.get_running_loop().run_in_executor(None, load_identity, settings)
    standard_nodes()
    identity = await loading_identity
    server = Server(
        settings=settings,
        plant=plant,
        logins=logins,
        identity=identity,
        recorder=recorder,
        spawn=spawn_until_shutdown,
    )
    listener = await _listen(server, settings)
    plant.event_listeners.append(server.events.fire_plant_event)
    plant.alarm_listeners.append(server.events.alarm_changed)
    try:
        spawn_until_shutdown(server.sweep())
        spawn_until_shutdown(watch_listener(listener))
        if server.policies:
            spawn_until_shutdown(server.review_trust())
        yield server
    finally:
        listener.close()
        await server.shut_down(background_tasks)


async def _listen(server: Server, settings: ServerSettings) -> asyncio.Server:
    """Open the server's port, and give the server its URL. Return the listener."""
    host, port = settings.address
    try:
        listener = await asyncio.get_running_loop().create_server(
            lambda: Channel(server), host, port
        )
    except OSError as error:
        raise cannot_listen(str(settings.address), error, "`endpoint` under `server`") from None
    # If the settings give port 0, the system has chosen one.
    _, bound_port, *_ = listener.sockets[0].getsockname()
    server.url = f"opc.tcp://{HostPort(host, bound_port)}{settings.path}"
    return listener
